import { execa } from "execa";
import { expect, test } from "vitest";
import { describeWith, python } from "../support/peers.js";
import { samplesIn, userFolder } from "../support/samples.js";
import { runTsrun, writeScript } from "../support/tsrun.js";

/** Runs a page's samples on two ranks, in a folder that has the package, and gives that folder. */
async function runSamples(page, only = /./) {
  const cwd = userFolder();
  const samples = samplesIn(page, "ts").filter((sample) => only.test(sample));
  expect(samples).not.toEqual([]);
  for (const sample of samples) {
    const job = await runTsrun(["--nproc-per-node", 2, writeScript("sample.ts", sample, cwd)], { cwd });
    expect([job.exitCode, job.stdout]).toEqual([0, expect.stringMatching(/\w/)]);
  }
  return cwd;
}

test.each(["data", "gradient-hooks", "training", "sharding", "tensors", "models", "devices", "collectives", "store"])(
  "the samples in docs/%s.md run",
  (page) => runSamples(page),
);

describeWith(["pytorch"], "docs/checkpoints.md", () => {
  test("Python reads what the sample saved", async () => {
    const cwd = await runSamples("checkpoints");
    expect((await execa(python, ["-c", samplesIn("checkpoints", "python")[0]], { cwd })).stdout).toMatch(
      /^\[-7\.(2|1999).* 180$/,
    );
  });
});

describeWith(["pytorch"], "docs/models.md", () => {
  test("Python runs what a sample exported", async () => {
    const cwd = await runSamples("models", /exportOnnx/);
    expect((await execa(python, ["-c", samplesIn("models", "python")[0]], { cwd })).stdout).toBe("(5, 3)");
  });
});
