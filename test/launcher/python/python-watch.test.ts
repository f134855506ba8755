import { expect, test } from "vitest";
import { describeWith } from "../../support/peers.js";
import { scratchFolder } from "../../support/scratch.js";
import { runTsrun, startTsrun, writeScript } from "../../support/tsrun.js";
import { viewerOf } from "../monitoring/support.js";
import { fixture, summaryOf, withTorch } from "./support.js";

const TWO = ["--nproc-per-node", 2];
const WATCHED = [...TWO, "--hang-timeout", 3];

async function summaryAfter(flags, ...trouble) {
  const agent = await runTsrun([...flags, fixture("trouble.py"), ...trouble], { env: withTorch });
  expect(agent.exitCode).toBe(1);
  return summaryOf(agent);
}

describeWith(["pytorch"], "with real PyTorch", () => {
  test("collectives, sends and receives are progress, and show in the status with the script's metrics", async () => {
    const cwd = scratchFolder();
    const agent = startTsrun([...WATCHED, fixture("trouble.py"), "silence"], { cwd, env: withTorch });
    const { jobWhere, get } = await viewerOf(agent);
    const hasNews = ({ ranks }) =>
      ranks.length > 0 && ranks.every(({ collectives, metrics }) => collectives > 30 && metrics.samples_per_second);
    const job = await jobWhere(hasNews, "each rank's collectives");
    expect(job.metrics).toEqual({ loss: 0.5, samples_per_second: 20 });
    expect(JSON.parse(await get(`/curves.json?job=${job.id}`))[0]).toMatchObject({ name: "loss" });
    writeScript("seen", "", cwd);
    expect(await agent.exited).toBe(0);
    expect(agent.stderr).toBe("");
  });

  test("a hang report names the rank that the others wait for, with its stack and each rank's calls", async () => {
    const summary = await summaryAfter(WATCHED, "stall");
    expect(summary).toMatch(/^tsrun: job failed: rank 0 \([^)]*\) hung, .*\n.*kept rank 1 waiting\n/);
    expect(summary).toMatch(/at get \(.*queue\.py:\d+\)\n +at next_batch \(.*trouble\.py:\d+\)/);
    expect(summary).toMatch(/rank 0 .*#3 all_reduce with 4 float32 values\n +rank 1 .*#4 all_reduce .*\(waiting\)/);
  });

  test("a rank in native code that holds the interpreter's lock has a stack too", async () => {
    expect(await summaryAfter(WATCHED, "lock")).toMatch(/rank 0 \([^)]*\) hung, [\s\S]*at hold_the_interpreter/);
  });

  test("a rank that never reaches init_process_group is named", async () => {
    const summary = await summaryAfter(WATCHED, "late");
    expect(summary).toMatch(
      /rank 0 \([^)]*\) hung, [\s\S]*at next_batch[\s\S]*rank 1 .*init_process_group \(waiting\)/,
    );
  });

  test("so is one that never reaches new_group", async () => {
    const summary = await summaryAfter(WATCHED, "subgroup");
    expect(summary).toMatch(/rank 0 \([^)]*\) hung, [\s\S]*at next_batch[\s\S]*rank 1 .*#4 new_group \(waiting\)/);
  });

  test("a rank that waits for an irecv is not the one that a guess names", async () => {
    const summary = await summaryAfter(WATCHED, "pipeline");
    expect(summary).toMatch(/rank 0 \([^)]*\) hung \(a guess\)[\s\S]*at next_batch[\s\S]*rank 1 .*wait\(\) on a send/);
  });

  test("when ranks disagree, both calls are shown", async () => {
    const summary = await summaryAfter(WATCHED, "disagree");
    expect(summary).toMatch(/rank 0 called #4 broadcast with 4 float32 values\n +rank 1 called #4 all_reduce/);
  });

  test("without --hang-timeout, the rank for which its peer timed out leads the summary", async () => {
    const summary = await summaryAfter(TWO, "stall", 4);
    expect(summary).toMatch(/^tsrun: job failed: rank 0 .* hung, .*\n.*until PyTorch timed out[\s\S]*at next_batch/);
    expect(summary).toMatch(/later failures:\n +rank 1 .* exited with code 1/);
  });

  test("a rank that leaves early leads the summary", async () => {
    const summary = await summaryAfter(TWO, "leave");
    expect(summary).toMatch(/^tsrun: job failed: rank 0 .* exited with code 0 while other ranks still needed it/);
  });

  test("so does one that has destroyed its group and is still running", async () => {
    const summary = await summaryAfter(TWO, "linger");
    expect(summary).toMatch(/^tsrun: job failed: rank 0 .* destroyed its process group while other ranks still needed/);
  });
});
