import { mkdirSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { orNothing } from "../../../src/common/errors.js";
import { Checkpoints } from "../../../src/worker/index.js";
import { scratchFolder } from "../../support/scratch.js";
import { until } from "../../support/until.js";
import { ShardedWeights } from "../checkpoints/fixtures/sharded-weights.js";
import { besideOf } from "../checkpoints/support.js";
import { counterJob, distinct, savedSteps } from "./support.js";

const lastStep = (job, where) => Math.max(...distinct(job.records("committed", where), "step"));

test("a folder that cannot be written stops the job before it trains", async () => {
  const file = join(scratchFolder(), "file");
  writeFileSync(file, "");
  const job = await counterJob([], { CHECKPOINTS: join(file, "checkpoints") });
  const agent = job.addAgent(1);
  expect([await agent.exited, job.records("entered")]).toEqual([1, []]);
  expect(agent.stderr).toMatch(/could not write to .*checkpoints: ENOTDIR/);
});

test("periodic saves that fail only warn, and a last save that fails is tried again from memory", async () => {
  const CHECKPOINTS = scratchFolder();
  const inTheWay = [2, 4, 5].map((step) => join(CHECKPOINTS, `step-00000000${step}.safetensors`));
  for (const path of inTheWay) mkdirSync(path);
  // The fixture makes one more commit each time that it is called again.
  const job = await counterJob(["--max-restarts", 1], { CHECKPOINTS, SAVE_EVERY: "2", STEPS: "5" });
  const agent = job.addAgent(2);
  expect(await agent.exited).toBe(0);
  expect(agent.matches(/could not save .*step-00000000[24].*training goes on/)).toHaveLength(2);
  expect(distinct(job.records("entered"), "step")).toEqual([0, 5]);
  expect(distinct(job.records("entered"), "pid")).toHaveLength(2);
  for (const path of inTheWay) rmSync(path, { recursive: true });
  expect(readdirSync(CHECKPOINTS)).toEqual(["step-000000006.safetensors"]);
});

test("a job keeps its folder from a second one while it waits for the node that was writing", async () => {
  const CHECKPOINTS = scratchFolder();
  const job = await counterJob(["--nnodes", 2, "--max-restarts", 1], { CHECKPOINTS });
  const [host, writer] = [job.addAgent(1, ["--node-rank", 1]), job.addAgent(1, ["--node-rank", 0])];
  await job.training(2);
  const claims = () => orNothing(() => readdirSync(besideOf(CHECKPOINTS))) ?? [];
  const [before] = claims();
  writer.kill("SIGKILL");
  await until(() => claims().some((name) => name !== before), "the survivor's claim");
  const rival = await counterJob([], { CHECKPOINTS });
  const refused = rival.addAgent(1);
  expect([await refused.exited, rival.records("entered")]).toEqual([1, []]);
  expect(refused.stderr).toContain("is writing checkpoints there");
  const replacement = job.addAgent(1, ["--node-rank", 0]);
  await job.training(2, 1);
  job.finish();
  expect(await Promise.all([host.exited, replacement.exited])).toEqual([0, 0]);
  expect(readdirSync(CHECKPOINTS)).toHaveLength(1);
});

test("sharded, a job loses a whole node without the disk; with no restart left, its survivors save", async () => {
  const CHECKPOINTS = scratchFolder();
  const job = await counterJob(["--nnodes", "1:2"], { CHECKPOINTS }, "sharded.ts");
  const [host, victim] = [job.addAgent(3), job.addAgent(2)];
  const [{ generation }] = await job.training(5);
  victim.kill("SIGKILL");
  const three = await job.training(3, generation);
  expect([0, 1]).toContain(three[0].step - lastStep(job, { generation }));
  expect([distinct(job.records("entered"), "isWhole"), savedSteps(CHECKPOINTS)]).toEqual([[true], []]);

  process.kill(three[1].pid, "SIGKILL");
  expect(await host.exited).toBe(137);
  const model = new ShardedWeights([1001, 3], { group: { rank: 0, worldSize: 1 } });
  const { step } = await new Checkpoints(CHECKPOINTS).restore({ model });
  expect([model.version, model.isWhole]).toEqual([step, true]);
  expect(step).toBeGreaterThanOrEqual(lastStep(job));
});
