import { expect, test } from "vitest";
import { defaultSettings, running, script } from "../script.js";

test("nodes of different sizes get dense ranks, and all hear one outcome", () => {
  const s = script();
  expect(s.join("a", { workers: 3 })).toEqual(["a wait"]);
  expect(s.join("b", { workers: 2 })).toEqual(["a run g1 rank 0/5 restarts 0", "b run g1 rank 3/5 restarts 0"]);
  expect(s.report("a", "succeeded")).toEqual([]);
  expect(s.report("b", "succeeded")).toEqual(["a succeeded 0", "b succeeded 0"]);
});

test("roles are ranked apart", () => {
  const s = script({ minNodes: 3, maxNodes: 3 });
  s.join("a", { workers: 2, role: "trainer" });
  s.join("b", { role: "reader" });
  s.join("c", { role: "trainer" });
  expect(s.job().nodes.get("c").assignment).toMatchObject({ firstRank: 3, firstRoleRank: 2, roleWorldSize: 3 });
});

test("one fault costs one restart, however many ranks it brings down", () => {
  const s = running(["a", "b"]);
  expect(s.fail("a")).toEqual(["a stop failure", "b stop failure"]);
  expect(s.fail("b")).toEqual(["a run g2 rank 0/2 restarts 1", "b run g2 rank 1/2 restarts 1"]);
});

test("the root cause sets the exit code even if it is reported last", () => {
  const s = running(["a", "b", "c"], { maxRestarts: 0 });
  s.fail("a", { exitCode: 1, time: 5, secondary: true });
  s.fail("b", { exitCode: 7, time: 20 });
  s.fail("c", { exitCode: 42, rank: 2, time: 10 });
  expect(s.pass(1)).toEqual(["a failed 42", "b failed 42", "c failed 42"]);
  expect(s.job().phase.outcome.reason).toBe(
    "rank 2 (c) exited with code 42, and no restarts remain (--max-restarts 0)",
  );
});

test("a fatal failure is not retried, and a signal gives 128 + N", () => {
  expect(running(["a"]).fail("a", { fatal: true, signal: "SIGKILL" })).toEqual(["a failed 137"]);
});

test("a node that has finished is restarted with the rest", () => {
  const s = running(["a", "b"]);
  s.report("a", "succeeded");
  s.fail("b");
  expect(s.idle("a")).toEqual(["a run g2 rank 0/2 restarts 1", "b run g2 rank 1/2 restarts 1"]);
  expect(s.report("b", "succeeded")).toEqual([]);
});

test("losing a node that has finished is no fault", () => {
  const s = running(["a", "b"]);
  s.report("a", "succeeded");
  s.disconnect("a");
  expect(s.pass(10)).toEqual([]);
  expect(s.report("b", "succeeded")).toEqual(["b succeeded 0"]);
});

test("staggered joiners land in one generation, at no cost", () => {
  const s = running(["a"], { maxNodes: 4 });
  expect(s.join("b")).toEqual(["b wait"]);
  s.pass(20);
  s.join("c");
  expect(s.pass(29)).not.toContain("a stop resize");
  expect(s.pass(1)).toContain("a stop resize");
  expect(s.idle("a")).toEqual(["a", "b", "c"].map((id, rank) => `${id} run g2 rank ${rank}/3 restarts 0`));
});

test("workers that all finish as a resize begins have succeeded", () => {
  const s = running(["a"], { maxNodes: 2 });
  expect(s.join("b")).toEqual(["a stop resize", "b wait"]);
  expect(s.report("a", "succeeded")).toEqual(["a succeeded 0", "b succeeded 0"]);
});

test("a dead node is dropped after 3 s, and a spare takes the last place", () => {
  const s = running(["a", "b"]);
  expect(s.join("c")).toEqual(["c spare"]);
  s.disconnect("a");
  expect(s.pass(2.9)).toEqual([]);
  expect(s.pass(0.1)).toContain("b stop failure");
  expect(s.idle("b")).toEqual(["b run g2 rank 0/2 restarts 0", "c run g2 rank 1/2 restarts 0"]);
});

test("a dead node leads the summary, though its peers' workers noticed first", () => {
  const s = running(["a", "b"], { maxRestarts: 0 });
  s.disconnect("a");
  s.pass(0.1);
  s.fail("b", { exitCode: 9 });
  expect(s.pass(3)).toEqual(["b failed 1"]);
  expect(s.job().phase.outcome.reason).toContain("node a (agent pid 1) died");
});

test("a node that is back in time carries on", () => {
  const s = running(["a", "b"]);
  s.disconnect("a");
  s.pass(2);
  const report = { generation: 1, state: "running", failures: [] };
  expect(s.join("a", {}, { report })).toEqual(["a run g1 rank 0/2 restarts 0"]);
  expect(s.pass(60)).toEqual([]);
});

test("a node that is back too late stops, then rejoins", () => {
  const s = running(["a", "b"], { minNodes: 1, maxNodes: 3 });
  s.send({ type: "silent", nodeId: "a" });
  expect(s.idle("b")).toEqual(["b run g2 rank 0/1 restarts 0"]);
  expect(s.join("a", {}, { report: { generation: 1, state: "running", failures: [] } })).toEqual([
    "a stop disconnected",
  ]);
  s.send({ type: "report", nodeId: "a", report: { generation: 1, state: "idle", failures: [] } });
  expect(s.pass(2)).toContain("b stop resize");
  expect(s.idle("b")).toEqual(["b run g3 rank 0/2 restarts 0", "a run g3 rank 1/2 restarts 0"]);
});

test("leaving is free, and below the minimum the job says whom it waits for, then gives up", () => {
  const s = script();
  s.join("a", { nodeRank: 0 });
  s.join("b", { nodeRank: 1 });
  expect(s.send({ type: "leave", nodeId: "b" })).toEqual(["a stop resize", "b stop resize"]);
  s.fail("a");
  expect(s.disconnect("b")).toEqual(["a wait"]);
  expect(s.job()).toMatchObject({
    restarts: 0,
    waitingFor:
      "waiting for 1 more node (1 of 2 here); missing node rank: 1; gone: b (agent pid 1); here: a (agent pid 1)",
  });
  expect(s.pass(600)).toEqual(["a failed 1"]);
});

test("explicit node ranks hold, duplicates are refused, and a dead agent's successor is not one", () => {
  const s = script({ minNodes: 3, maxNodes: 3 });
  s.join("a");
  s.join("b", { nodeRank: 0 });
  expect(s.join("x", { nodeRank: 0 })[0]).toContain("duplicate --node-rank 0: b (agent pid 1) already has it");
  s.join("c", { nodeRank: 1 });
  const ranks = () => [...s.job().nodes].map(([id, node]) => id + node.assignment.groupRank);
  expect(ranks()).toEqual(["a2", "b0", "c1"]);
  s.disconnect("b");
  s.join("d", { nodeRank: 0 });
  s.idle("a", "c");
  expect(ranks()).toEqual(["a2", "c1", "d0"]);
});

test("agents that disagree are told how", () => {
  const s = script();
  s.join("a");
  expect(s.join("b", {}, { settings: { ...defaultSettings, maxNodes: 4 } })).toEqual([
    "b refused: this node has --nnodes 2:4, but the job has --nnodes 2; start every node with the same settings",
  ]);
  expect(s.join("c", {}, { settings: { ...defaultSettings, lastCallMs: 1000 } })[0]).toBe(
    "c notice: this node has last_call_timeout 1 s, but the job has last_call_timeout 30 s, which applies",
  );
});

test("a host that reached itself over loopback is advertised as others reach it", () => {
  const s = script();
  s.join("a", { address: "127.0.0.1", serverAddress: "127.0.1.1" });
  s.join("b", { address: "192.0.2.8", serverAddress: "192.0.2.7" });
  expect([...s.job().nodes.values()].map(({ assignment }) => [assignment.localAddr, assignment.masterAddr])).toEqual([
    ["192.0.2.7", "192.0.2.7"],
    ["192.0.2.8", "192.0.2.7"],
  ]);
});

test("a new server carries on from the counters that survivors bring", () => {
  const s = script({ minNodes: 1, maxNodes: 3, maxRestarts: 5 });
  const survivor = { progress: { runId: "run", generation: 7, restarts: 3 } };
  s.join("a", {}, { ...survivor, report: { generation: 7, state: "idle", failures: [] } });
  expect(s.pass(2)).toEqual(["a run g8 rank 0/1 restarts 3"]);
});

test("a new server waits for the nodes that hold the state, and prefers them to spares", () => {
  const s = script();
  const progress = { runId: "run", generation: 7, restarts: 0 };
  expect(s.join("spare1", {}, { progress })).toEqual(["spare1 wait"]);
  expect(s.join("spare2", {}, { progress })).toEqual(["spare2 wait"]);
  s.join("a", {}, { progress, report: { generation: 7, state: "running", failures: [] } });
  s.pass(20);
  s.send({ type: "report", nodeId: "a", report: { generation: 7, state: "idle", failures: [] } });
  expect(s.members()).toEqual(["spare1", "a"]);
});

test("a round costs two messages a node", () => {
  const s = script({ minNodes: 200, maxNodes: 200 });
  expect(Array.from({ length: 200 }, (_, index) => s.join(`n${index}`)).flat()).toHaveLength(399);
});

test("time for which the server was stopped counts toward no deadline", () => {
  const s = running(["a", "b"]);
  s.disconnect("a");
  s.send({ type: "resumed", pausedMs: 3_600_000 });
  expect(s.pass(3602)).toEqual([]);
  expect(s.pass(1)).toContain("b stop failure");
  s.idle("b");
  s.send({ type: "resumed", pausedMs: 3_600_000 });
  expect(s.pass(4199)).not.toContain("b failed 1");
  expect(s.pass(1)).toEqual(["b failed 1"]);
});
