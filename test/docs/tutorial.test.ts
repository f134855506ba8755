import { expect, test } from "vitest";
import { samplesIn, saveNamedSamples, typeSample, userFolder } from "../support/samples.js";
import { freePort } from "../support/tsrun.js";
import { until } from "../support/until.js";

test("the tutorial does what it says", async () => {
  const [folder, port] = [userFolder(), await freePort()];
  saveNamedSamples("tutorial", folder);
  const [setUp, sum, train, restartable, kill, elastic, status, ...rest] = samplesIn("tutorial", "sh");
  expect(rest).toEqual([]);
  const type = (sample) => typeSample(setUp + sample.replace("29400", port), folder);

  const summing = type(sum);
  expect([await summing.exited, summing.matches("of 4: the sum is 10").length]).toEqual([0, 4]);

  const training = type(train);
  expect(await training.exited).toBe(0);
  const losses = training.matches(/loss (\S+)/).map(([, loss]) => Number(loss));
  expect(losses.at(-1)).toBeLessThan(0.05);

  const job = type(restartable);
  await job.waitFor("step 50:");
  expect(await type(kill).exited).toBe(0);
  await job.waitFor(/rank 1 .*SIGKILL/);
  const [, resumedAt] = await job.waitFor(/rank 1 of 2 starts at step (\d+)/, 2);
  expect(Number(resumedAt)).toBeGreaterThanOrEqual(50);
  await job.interrupt();

  const first = type(elastic);
  await first.waitFor("step 50:");
  const second = type(elastic);
  await second.waitFor(/of 4 starts at step [1-9]/, 2);
  // A new generation has no metrics until its workers have reported some.
  await until(async () => {
    const report = type(status);
    expect(await report.exited).toBe(0);
    return /loss \d/.test(report.stdout);
  }, "the loss in the job's status");
  expect((await fetch(first.statusPage)).status).toBe(200);
  await second.interrupt();
  await first.waitFor(/of 2 starts at step [1-9]/, 2);
});
