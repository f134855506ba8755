import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import { Checkpoints } from "../../../src/worker/index.js";
import { describeWith } from "../../support/peers.js";
import { scratchFolder } from "../../support/scratch.js";
import { isAlive, Program, runTsrun, startTsrun, writeScript } from "../../support/tsrun.js";
import { until } from "../../support/until.js";
import { besideOf } from "./support.js";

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
  const claim = join(besideOf(folder), readdirSync(besideOf(folder))[0]);
  expect(readdirSync(folder)).toEqual(["step-000000001.safetensors"]);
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

const startNode = (folder, afterwards) => new Program([process.execPath, script(folder, afterwards)]);
const STAY = "setInterval(() => {}, 1000);";

test("a plain process keeps its folder between saves, but not from a job that it starts", async () => {
  const folder = scratchFolder();
  await new Checkpoints(folder).save({}, { step: 0 });
  const first = startNode(folder, STAY);
  const { pid } = await until(() => first.records[0], "the first process's save");
  const second = startNode(folder, "await group.close();");
  expect([await second.exited, second.stderr]).toEqual([1, expect.stringContaining(`another job (pid ${pid} on`)]);
  await expect(new Checkpoints(folder).save({}, { step: 5 })).rejects.toMatchObject({ code: "EBUSY" });
  first.kill("SIGKILL");
  await first.exited;
  await new Checkpoints(folder).save({}, { step: 5 });
  await new Checkpoints(folder).folder.release();
  expect(existsSync(besideOf(folder))).toBe(false);
});

test("a job that has the folder is not put off by one that is just finding that out", async () => {
  const folder = scratchFolder();
  await new Checkpoints(folder).save({}, { step: 1 });
  const renewals = setInterval(claimFromAfar(folder, 0), 20);
  onTestFinished(() => clearInterval(renewals));
  expect(await new Checkpoints(folder).save({}, { step: 2 })).toMatchObject({ step: 2 });
});

test("with no place beside the folder, the reservation is inside it", async () => {
  const folder = join(scratchFolder(), "n".repeat(250));
  await new Checkpoints(folder).save({}, { step: 1 });
  expect(readdirSync(join(folder, CLAIMS))).toEqual([expect.stringMatching(/\.reserved$/)]);
});

describeWith(["root"], "on a small file system", () => {
  test("a save that was killed as it filled the disk does not block the next", async () => {
    const disk = scratchFolder();
    execFileSync("mount", ["-t", "tmpfs", "-o", "size=64k", "tsrun-test", disk]);
    try {
      claimFromAfar(disk, 3600);
      expect(() => writeFileSync(join(disk, LEFTOVER), Buffer.alloc(1 << 16))).toThrow("ENOSPC");
      await new Checkpoints(disk).save({}, { step: 1 });
      expect(readdirSync(disk)).toEqual(["step-000000001.safetensors"]);
    } finally {
      execFileSync("umount", [disk]);
    }
  });
});

test("a job's restart is not refused by its own claim, even one that another machine seems to hold", async () => {
  const folder = scratchFolder();
  const moveClaimAway = `
    const fs = await import("node:fs"), claims = ${JSON.stringify(join(folder, CLAIMS))};
    if (group.generation === 1) {
      const claim = claims + "/" + fs.readdirSync(${JSON.stringify(besideOf(folder))})[0].replace(".reserved", "");
      fs.mkdirSync(claims);
      fs.writeFileSync(claim, "{}");
      fs.utimesSync(claim, 4e9, 4e9);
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
