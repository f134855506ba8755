import { hostname } from "node:os";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { expect, test } from "vitest";
import { scratchFolder } from "../../support/scratch.js";
import { freePort, isAlive, runTsrun, startTsrun, writeScript } from "../../support/tsrun.js";
import { shell } from "../support.js";
import { fixture, readEvents, viewerOf } from "./support.js";

/** Longer than a Node worker takes to start on a loaded machine. A hang that needed the shutdown timeout would fail. */
const NODE_LIMITS = ["--hang-timeout", 5, "--shutdown-timeout", 600];
const TWO = ["--nproc-per-node", 2];
const summaryOf = (agent) => agent.stderr.slice(agent.stderr.indexOf("tsrun: job failed"));

test("both agents lead with the busy rank on the second node, with its stack and each rank's calls", async () => {
  const job = ["--nnodes", 2, "--rdzv-endpoint", `127.0.0.1:${await freePort()}`, ...TWO, ...NODE_LIMITS];
  const agents = await Promise.all(
    [0, 1].map((rank) => runTsrun([...job, "--node-rank", rank, fixture("stuck.js"), "spin", 3])),
  );
  for (const agent of agents) {
    expect(agent.exitCode).toBe(1);
    const summary = summaryOf(agent);
    expect(summary).toMatch(new RegExp(`^tsrun: job failed: rank 3 \\(${hostname()}, pid \\d+\\) hung`));
    expect(summary).toMatch(/rank 3 is running:\n +at .*spinForEver.*stuck\.js:\d+/);
    expect(summary).toMatch(
      /rank 3 .*#5 allReduce with 100 float32 values\n +ranks 0, 1, 2 .*#6 allReduce.*\(waiting\)/,
    );
    expect(isAlive(Number(/pid (\d+)/.exec(summary)[1]))).toBe(false);
  }
});

test("each other way to be stuck is diagnosed, and the job recovers at the cost of one restart", async () => {
  const ways = {
    await: /rank 1 is idle, awaiting .*Timeout.*\n +at .*stuck\.js:\d+/,
    stop: /stopped by a signal/,
    native: /rank 1 is blocked in native code/,
    early: /spinForEver[\s\S]*rank 0 .*#0 initProcessGroup \(waiting\)/,
  };
  const check = async ([how, diagnosis]) => {
    const log = join(scratchFolder(), "events.jsonl");
    const flags = [...TWO, ...NODE_LIMITS, "--max-restarts", 1, "--event-log", log];
    const agent = await runTsrun([...flags, fixture("stuck.js"), how, 1]);
    expect(agent.stderr).toMatch(/rank 1 \(.*\) hung:\n/);
    expect(agent.stderr).toMatch(diagnosis);
    expect(agent.matches("finished generation 2")).toHaveLength(2);
    expect(readEvents(log).filter(({ type }) => type === "hang" || type === "ended")).toMatchObject([
      { level: "error", generation: 1, failure: { kind: "hang", rank: 1 } },
      { status: "succeeded", restarts: 1 },
    ]);
  };
  // Two at a time, as each mostly waits.
  for (const first of [0, 2])
    await Promise.all(
      Object.entries(ways)
        .slice(first, first + 2)
        .map(check),
    );
});

test("under runElastic only the culprit is replaced, also when its replacement gets stuck in turn", async () => {
  const agent = await runTsrun([...TWO, ...NODE_LIMITS, "--max-restarts", 2, fixture("stuck-elastic.js")]);
  expect(agent.exitCode).toBe(0);
  expect(agent.matches(/^tsrun: rank (\d) .* hung:$/).map(([, rank]) => rank)).toEqual(["1", "1"]);
  expect(agent.matches("at spinForEver")).toHaveLength(2);
  expect(agent.records.toSorted((a, b) => a.rank - b.rank)).toEqual([
    { rank: 0, firstGeneration: 1, step: 6 },
    { rank: 1, firstGeneration: 3, step: 6 },
  ]);
});

test("a TypeScript worker that uses nothing of ours has a stack too, with its own line numbers", async () => {
  const script = writeScript("loop.ts", "type Never = never;\n\n\nfunction loop(): Never {\n  for (;;);\n}\nloop();\n");
  expect(summaryOf(await runTsrun([...NODE_LIMITS, script]))).toMatch(/at loop \(.*loop\.ts:[45]:/);
});

test("collectives, output on any rank and heartbeats each keep a job alive", async () => {
  const forAWhile = (sign) => shell(`for i in $(seq 40); do ${sign}; sleep 0.1; done`);
  const silent = startTsrun([...TWO, ...NODE_LIMITS, fixture("steps.js")]);
  const signs = ['[ "$RANK" = 1 ] || printf .', 'touch "$TSRUN_HEARTBEAT_FILE"'];
  const agents = await Promise.all(signs.map((sign) => runTsrun([...TWO, "--hang-timeout", 2, ...forAWhile(sign)])));
  expect(agents.map(({ exitCode }) => exitCode)).toEqual([0, 0]);
  const { jobWhere } = await viewerOf(silent);
  await jobWhere(
    (job) => job.phase === "running" && Date.now() - job.startedAt > 7000,
    "the job to outlive its timeout",
  );
});

test("a program whose heartbeat stops is named, though the others go on", async () => {
  const script = 'while touch "$TSRUN_HEARTBEAT_FILE"; do [ "$RANK" = 1 ] && sleep 600; sleep 0.1; done';
  const agent = await runTsrun([...TWO, "--hang-timeout", 1.5, ...shell(script)]);
  expect(summaryOf(agent)).toMatch(/^tsrun: job failed: rank 1 .* hung/);
});

test("time for which the agent itself was suspended does not count", async () => {
  const agent = startTsrun(["--hang-timeout", 2, ...shell("echo $$; kill -STOP $$; sleep 0.6")]);
  const [pid] = await agent.waitFor(/^\d+$/);
  agent.kill("SIGSTOP");
  await delay(2500); // The length of the suspension is the subject here.
  process.kill(Number(pid), "SIGCONT");
  agent.kill("SIGCONT");
  expect(await agent.exited).toBe(0);
});
