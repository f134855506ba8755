import { mkdirSync, readdirSync, readFileSync, statSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import { Checkpoints } from "../../../src/worker/index.js";
import { scratchFolder } from "../../support/scratch.js";
import { isAlive, runTsrun, startTsrun, writeScript } from "../../support/tsrun.js";
import { until } from "../../support/until.js";

const CLAIMS = ".tsrun-writers";
const LEFTOVER = "step-000000009.safetensors.0123456789ab.partial";

/** A job that saves by hand, and then does as `afterwards` says. */
const script = (folder, afterwards) =>
  writeScript(
    "job.mjs",
    `import { Checkpoints, initProcessGroup } from "${packageFile("dist/worker.js")}";
    const group = await initProcessGroup();
    await new Checkpoints(${JSON.stringify(folder)}).save({}, { step: group.generation, group });
    console.log(JSON.stringify({ pid: process.pid }));
    ${afterwards}`,
  );

/** The claim of another job's process on another machine, with a file that it is writing. */
function claimFromAfar(folder, ageSeconds) {
  const path = join(folder, CLAIMS, "0000000000000000-000000000000");
  mkdirSync(join(folder, CLAIMS));
  writeFileSync(join(folder, LEFTOVER), "");
  writeFileSync(path, JSON.stringify({ job: "other", host: "gpu-07", pid: process.pid, machine: "elsewhere" }));
  const touch = () => utimesSync(path, Date.now() / 1000 - ageSeconds, Date.now() / 1000 - ageSeconds);
  touch();
  return touch;
}

test("a second job is refused while the first lives, even frozen or busy, and not once it is dead", async () => {
  const folder = scratchFolder();
  const first = startTsrun([script(folder, "Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);")]);
  const { pid } = await until(() => first.records[0], "the first job's save");
  const claim = join(folder, CLAIMS, readdirSync(join(folder, CLAIMS))[0]);
  const [text, { mtimeMs }] = [readFileSync(claim, "utf8"), statSync(claim)];
  await until(() => statSync(claim).mtimeMs > mtimeMs + 500, "a renewal while the main thread is blocked");
  expect(readFileSync(claim, "utf8")).toBe(text);

  process.kill(pid, "SIGSTOP");
  const second = await runTsrun([script(folder, "await group.close();")]);
  expect(second.exitCode).toBe(1);
  expect(second.stderr).toMatch(new RegExp(`another job \\(.*pid ${pid} on .*\\) is writing checkpoints there`));
  expect(await new Checkpoints(folder).restore({})).toMatchObject({ step: 1 });

  process.kill(pid, "SIGKILL");
  await until(() => !isAlive(pid), "the first job to die");
  expect((await runTsrun([script(folder, "await group.close();")])).exitCode).toBe(0);
  expect(readdirSync(folder)).toEqual(["step-000000001.safetensors"]);
});

test("a job's restart is not refused by its own claim, even one that another machine seems to hold", async () => {
  const folder = scratchFolder();
  const moveClaimAway = `
    const fs = await import("node:fs"), claims = ${JSON.stringify(join(folder, CLAIMS))};
    if (group.generation === 1) {
      fs.writeFileSync(claims + "/" + fs.readdirSync(claims)[0], "{}");
      fs.utimesSync(claims + "/" + fs.readdirSync(claims)[0], 4e9, 4e9);
      fs.writeFileSync(${JSON.stringify(join(folder, LEFTOVER))}, "");
      process.kill(process.pid, "SIGKILL");
    }
    await group.close();`;
  expect((await runTsrun(["--max-restarts", 1, script(folder, moveClaimAway)])).exitCode).toBe(0);
  // That process may still be writing, so its file stays.
  expect(readdirSync(folder)).toEqual([CLAIMS, "step-000000001.safetensors", "step-000000002.safetensors", LEFTOVER]);
});

test("a job on another machine keeps the folder, and its file, for as long as it renews its claim", async () => {
  const folder = scratchFolder();
  const renewals = setInterval(claimFromAfar(folder, 0), 20);
  onTestFinished(() => clearInterval(renewals));
  await expect(new Checkpoints(folder).save({}, { step: 1 })).rejects.toMatchObject({
    code: "EBUSY",
    message: expect.stringContaining(`another job (other, pid ${process.pid} on gpu-07)`),
  });
  expect([readdirSync(folder), readdirSync(join(folder, CLAIMS)).length]).toEqual([[CLAIMS, LEFTOVER], 1]);
});

test.each([9.5, 3600])("a claim that another machine last renewed %d s ago lapses", async (ageSeconds) => {
  const folder = scratchFolder();
  claimFromAfar(folder, ageSeconds);
  await new Checkpoints(folder).save({}, { step: 1 });
  expect(readdirSync(folder)).toEqual(["step-000000001.safetensors"]);
});
