import { readFileSync } from "node:fs";
import { runElastic } from "@tsrun/elastic/worker";
import { expect, test } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import { scratchFolder } from "../../support/scratch.js";
import { isAlive, Program, runTsrun, startTsrun, writeScript } from "../../support/tsrun.js";
import { until } from "../../support/until.js";
import { counterJob, distinct, fixture, savedSteps, standbyOf } from "./support.js";

const importLine = `import { initProcessGroup, runElastic } from "${packageFile("dist/worker.js")}";`;

test.each([
  ["SIGKILL beforeExchange", 4],
  ["SIGKILL beforeCommit", 4],
  ["SIGKILL afterCommit", 5],
  ["throw beforeCommit", 4],
])("after %s in step 5, only that worker is replaced, and all go on from step %i", async (FAULT, step) => {
  const job = await counterJob(["--max-restarts", 1], { FAULT, STEPS: "8" });
  expect(await job.addAgent(3).exited).toBe(0);
  const [before, after] = [1, 2].map((generation) => job.records("entered", { generation }));
  expect(distinct(before, "hash")).toHaveLength(1);
  expect(distinct(after, "step")).toEqual([step]);
  expect(distinct(after, "hash")).toEqual(distinct(job.records("committed", { step }), "hash"));
  expect(after.filter(({ pid }) => !distinct(before, "pid").includes(pid)).map(({ rank }) => rank)).toEqual([1]);
  expect(job.records("committed", { rank: 0 }).map(({ step }) => step)).toEqual([1, 2, 3, 4, 5, 6, 7, 8]);
  expect(job.records("done").map(({ visits }) => visits.sort())).toEqual(Array(3).fill([0, 1]));
});

test("recovery in place counts against --max-restarts, and the last commit is saved when none remain", async () => {
  const CHECKPOINTS = scratchFolder();
  const job = await counterJob([], { FAULT: "SIGKILL beforeCommit", CHECKPOINTS });
  const agent = job.addAgent(2);
  expect(await agent.exited).toBe(137);
  expect(agent.stderr).toMatch(/rank 1 .* was killed by SIGKILL/);
  expect(savedSteps(CHECKPOINTS)).toEqual([4]);
  expect(job.records("entered").filter(({ pid }) => isAlive(pid))).toEqual([]);
});

test("resized 4 → 3 → 5 in mid-epoch, every sample is used exactly once, and no restart is spent", async () => {
  const job = await counterJob(["--nnodes", "1:2"], { WHOLE_EPOCH: "1" });
  const host = job.addAgent(3);
  const leaver = job.addAgent(1);
  const four = await job.training(4);
  leaver.kill("SIGTERM");
  const three = await job.training(3, four[0].generation);
  const joiner = job.addAgent(2);
  const five = await job.training(5);
  job.finish();
  expect(await Promise.all([host.exited, leaver.exited, joiner.exited])).toEqual([0, 143, 0]);

  expect(job.records("done").map(({ visits }) => visits)).toEqual(Array(5).fill([1]));
  expect(distinct(job.records("done"), "hash")).toHaveLength(1);
  expect(distinct(five, "pid").slice(0, 3)).toEqual(distinct(three, "pid"));
  const steps = job.records("committed", { pid: three[0].pid }).map(({ step }) => step);
  expect(steps).toEqual(steps.map((_, index) => steps[0] + index));
});

test("going 2 → 1 → 2 with a minimum of 2 resumes with identical weights", async () => {
  const job = await counterJob(["--nnodes", 2, "--max-restarts", 1]);
  const host = job.addAgent(1);
  const victim = job.addAgent(1);
  await job.training(2);
  victim.kill("SIGKILL");
  await host.waitFor(/waiting for 1 more node.*gone: /);
  const replacement = job.addAgent(1);
  const resumed = await job.training(2, 1);
  const last = host.records.findLast(({ generation }) => generation === 1);
  expect(resumed.map(({ step, hash }) => [step, hash])).toEqual(Array(2).fill([last.step, last.hash]));
  expect(resumed[0].pid).toBe(last.pid);
  job.finish();
  expect(await Promise.all([host.exited, replacement.exited])).toEqual([0, 0]);
});

test("with no survivor, the job goes back to the checkpoint on disk", async () => {
  const job = await counterJob(["--max-restarts", 1], { CHECKPOINTS: scratchFolder(), SAVE_EVERY: "4" });
  const agent = job.addAgent(2);
  const first = await job.training(2);
  await until(() => job.records("committed", { step: 6 }).length > 0, "step 6");
  // Stopped first, so that neither can take the other's death for a fault to recover from.
  for (const signal of ["SIGSTOP", "SIGKILL"]) for (const { pid } of first) process.kill(pid, signal);
  const [{ step, hash }] = await job.training(2, 1);
  expect(step).toBeGreaterThanOrEqual(4);
  expect(step % 4).toBe(0);
  expect(job.records("committed", { generation: 1, step }).every((record) => record.hash === hash)).toBe(true);
  job.finish();
  expect(await agent.exited).toBe(0);
});

test("SIGUSR1 to one agent makes all ranks save the same step and go on; SIGTERM saves and stops", async () => {
  const CHECKPOINTS = scratchFolder();
  const job = await counterJob(["--nnodes", 2], { CHECKPOINTS });
  const [host, other] = [job.addAgent(2), job.addAgent(1)];
  await job.training(3);
  other.kill("SIGUSR1");
  await until(() => job.records("committed", { preempted: true }).length === 3, "all ranks to be preempted");
  const saved = distinct(job.records("committed", { preempted: true }), "step");
  expect(savedSteps(CHECKPOINTS)).toEqual(saved);

  await until(() => job.records("committed", { step: saved[0] + 2 }).length === 3, "training to go on");
  host.kill("SIGTERM");
  expect(await Promise.all([host.exited, other.exited])).toEqual([143, 143]);
  expect(Math.max(...savedSteps(CHECKPOINTS))).toBe(Math.max(...distinct(job.records("committed"), "step")));
});

test("a survivor that cannot answer is replaced too", async () => {
  const job = await counterJob(["--max-restarts", 1, "--shutdown-timeout", 0]);
  const agent = job.addAgent(3);
  const before = await job.training(3);
  process.kill(before[0].pid, "SIGSTOP");
  process.kill(before[1].pid, "SIGKILL");
  const after = await job.training(3, 1);
  expect(after.map(({ pid }, rank) => pid === before[rank].pid)).toEqual([false, false, true]);
  expect(after[0].step).toBeGreaterThan(0);
  job.finish();
  expect(await agent.exited).toBe(0);
});

test("a script that made a group of its own first gets the full restart", async () => {
  const script = writeScript(
    "own-group.mjs",
    `${importLine}
    await (await initProcessGroup()).barrier();
    await runElastic({}, async ({ group, commit }) => {
      console.log(JSON.stringify({ pid: process.pid }));
      await commit();
      if (group.generation === 1 && group.rank === 1) process.exit(3);
      await commit();
    });`,
  );
  const agent = await runTsrun(["--nproc-per-node", 2, "--max-restarts", 1, script]);
  expect([agent.exitCode, distinct(agent.records, "pid").length]).toEqual([0, 4]);
});

test.each([
  ["if (group.rank === 0) await commit();", "every rank must commit equally often"],
  ["await Promise.all([commit(), commit()]);", "await each call"],
  ["state.when = new Date(); await commit();", "state.when (Date) cannot be saved"],
])("%s is an error, not a hang", async (body, cause) => {
  const source = `${importLine} await runElastic({}, async ({ group, state, commit }) => { ${body} });`;
  const agent = await runTsrun(["--nproc-per-node", 2, writeScript("misuse.mjs", source)]);
  expect(agent.exitCode).toBe(1);
  expect(agent.stderr).toContain(cause);
});

test.each([
  [{ checkpoint: {} }, "unknown runElastic option checkpoint; choose from checkpoints"],
  [{ checkpoints: "folder" }, "new Checkpoints(folder)"],
  [{ saveEvery: 5 }, "saveEvery needs `checkpoints`"],
])("the options %j, with which nothing would be saved, are refused", async (options, cause) => {
  await expect(runElastic({}, () => {}, options)).rejects.toThrow(cause);
});

test("the sample in docs/fault-tolerance.md runs", async () => {
  const [, sample] = /^```ts\n(.*?)^```/ms.exec(readFileSync(packageFile("docs/fault-tolerance.md"), "utf8"));
  const script = writeScript("fit.ts", sample.replace("@tsrun/elastic/worker", packageFile("dist/worker.js")));
  const agent = await runTsrun(["--nproc-per-node", 2, script]);
  expect([agent.exitCode, agent.stdout]).toEqual([0, expect.stringContaining("0.9999")]);
});

test("it runs as a group of one under plain node", async () => {
  const program = new Program([process.execPath, "--import", "tsx", fixture("counter.ts")], { env: { STEPS: "3" } });
  expect(await program.exited).toBe(0);
  expect(program.records.at(-1)).toMatchObject({ event: "done", step: 3 });
});

test.runIf(process.platform === "linux")(
  "the standby becomes the replacement, with its rank's arguments, variables and output",
  async () => {
    const script = writeScript(
      "seated.ts",
      `${importLine}
    const { RANK, LOCAL_RANK } = process.env;
    console.log(JSON.stringify({ pid: process.pid, RANK, LOCAL_RANK, args: process.argv.slice(2) }));
    await runElastic({}, async ({ group, commit }) => {
      if (group.generation > 1 && group.rank === 0) throw new Error("recorded in the right file");
      for (;;) await commit(), await new Promise((next) => setTimeout(next, 10));
    });`,
    );
    const agent = startTsrun(["--nproc-per-node", 2, "--max-restarts", 1, script, `\${local_rank}`]);
    const standby = await until(() => standbyOf(agent), "a standby");
    await until(() => agent.records.length === 2, "both workers");
    process.kill(agent.records.find(({ RANK }) => RANK === "0").pid, "SIGKILL");
    expect(await agent.exited).toBe(1);
    expect(agent.records.slice(2)).toEqual([{ pid: standby, RANK: "0", LOCAL_RANK: "0", args: ["0"] }]);
    expect(agent.stderr).toMatch(new RegExp(`job failed.*pid ${standby}.*\\n +Error: recorded in the right file`));
  },
);

test.runIf(process.platform === "linux").each(["SIGTERM", "SIGKILL"])(
  "the standby goes with its agent on %s",
  async (signal) => {
    const agent = (await counterJob(["--max-restarts", 1])).addAgent(1);
    const standby = await until(() => standbyOf(agent), "a standby");
    agent.kill(signal);
    await agent.exited;
    await until(() => !isAlive(standby), "the standby to go");
  },
);

test.each([1, 2])("%i ranks that do nothing but commit still hear a signal", async (ranks) => {
  const source = `${importLine}
    await runElastic({}, async ({ commit }) => {
      console.log("committing");
      while (!(await commit()).preempted);
    });`;
  const agent = startTsrun(["--nproc-per-node", ranks, writeScript("tight.mjs", source)]);
  await agent.waitFor("committing", ranks);
  agent.kill("SIGUSR1");
  expect(await agent.exited).toBe(0);
});
