import { expect, test } from "vitest";
import { running, script } from "../script.js";

const checked = { hasHealthCheck: true };

test("every node is checked before each generation, spares too, and one that fails stays out until it passes", () => {
  const s = script({ minNodes: 1 });
  expect([...s.join("a", checked), ...s.join("b", checked)]).toEqual(["a check", "b check"]);
  expect(s.health("a")).toEqual(["a wait"]);
  expect(s.job().waitingFor).toBe("waiting for the health check on b (agent pid 1)");
  expect(s.health("b")).toEqual(["a run g1 rank 0/2 restarts 0", "b run g1 rank 1/2 restarts 0"]);
  s.join("spare", checked);
  expect(s.health("spare")).toEqual(["spare spare"]);

  expect(s.fail("b")).toContain("spare check");
  expect(s.idle("a")).toEqual(["a check", "b check"]);
  s.health("a");
  expect(s.health("b", "no GPU")).toEqual(["b unhealthy", "b out"]);
  s.health("spare");
  expect(s.members()).toEqual(["a", "spare"]);
  expect(s.health("b")).toEqual(["b readmitted", "b spare"]);
});

test("training is not interrupted for a newcomer that has not passed", () => {
  const s = running(["a"], { maxNodes: 2 });
  expect(s.join("b", checked)).toEqual(["b check"]);
  expect(s.health("b", "no GPU")).toEqual(["b unhealthy", "b out"]);
  expect(s.send({ type: "readmit", nodeId: "b" })).toEqual([]);
  expect(s.health("b")).toContain("a stop resize");
});

test("a job with too few healthy nodes says why, and gives up at join_timeout", () => {
  const s = script({ minNodes: 1, maxNodes: 1 });
  s.join("a", checked);
  s.health("a", "no GPU");
  expect(s.pass(600)).toEqual(["a failed 1"]);
  expect(s.job().phase.outcome.reason).toContain("set aside: a (agent pid 1), as no GPU");
});

test("draining and readmitting are planned changes, and cost nothing", () => {
  const s = running(["a", "b"], { minNodes: 1, maxRestarts: 0 });
  expect(s.send({ type: "drain", nodeId: "a", reason: "" })).toEqual(["a drained", "a stop resize", "b stop resize"]);
  expect(s.idle("a", "b")).toEqual(["a out", "b run g2 rank 0/1 restarts 0"]);
  expect(s.send({ type: "readmit", nodeId: "a" })).toEqual(["a readmitted", "a wait", "b stop resize"]);
  expect(s.idle("b")).toEqual(["a run g3 rank 1/2 restarts 0", "b run g3 rank 0/2 restarts 0"]);
});

test("a new server learns from the agent that it was set aside", () => {
  const s = running(["a"], { maxNodes: 2 });
  expect(s.join("b", {}, { setAside: { cause: "drained", reason: "" } })).toEqual(["b drained", "b out"]);
});
