import { expect, test } from "vitest";
import { running, script } from "../script.js";

test("a second job of one node, with another command, is refused at once", () => {
  const s = running(["a"]);
  expect(s.join("b", { command: "other" })).toEqual([expect.stringMatching(/^b refused: .*already runs.*--rdzv-id/)]);
});

test("with the same command it is a spare, which fails unless it gets to finish the work", () => {
  const unused = running(["a"]);
  expect(unused.join("b")).toEqual([expect.stringContaining("runs only if that one is lost"), "b spare"]);
  expect(unused.report("a", "succeeded")).toEqual(["a succeeded 0", "b failed 1"]);

  const used = running(["a"]);
  used.join("b");
  expect(used.send({ type: "silent", nodeId: "a" })).toEqual(["b run g2 rank 0/1 restarts 0"]);
  expect(used.report("b", "succeeded")).toEqual(["b succeeded 0"]);
});

test("in a larger job, a spare shares the success only if it has the command of the others", () => {
  const s = running(["a", "b"]);
  s.join("spare");
  s.join("stranger", { command: "other" });
  s.report("a", "succeeded");
  expect(s.report("b", "succeeded").slice(2)).toEqual(["spare succeeded 0", "stranger failed 1"]);
});

test.each([
  ["one spare", [undefined, undefined], [undefined], [0]],
  ["a whole job's worth of spares", [undefined, undefined], [undefined, undefined], [1, 1]],
  ["spares from the members' own allocation", ["7", "7"], ["7", "7", "7"], [0, 0, 0]],
  ["another allocation that reaches the minimum", ["7", "7"], ["7", "8"], [0, 1]],
  ["two allocations whose agents came by turns", ["7", "8"], ["7", "8"], [1, 1]],
  ["a spare of a job in which each node is an allocation", ["7", "8"], ["9"], [0]],
])("with the same command, the exit codes for %s", (_, members, spares, exitCodes) => {
  const s = script({ minNodes: 1 });
  for (const [index, allocation] of [...members, ...spares].entries()) s.join(`n${index}`, { allocation });
  s.report("n0", "succeeded");
  const told = s.report("n1", "succeeded");
  expect(told.map((line) => Number(line.at(-1)))).toEqual([0, 0, ...exitCodes]);
});

test("a node that is set aside gives up its --node-rank to a replacement", () => {
  const s = script();
  s.join("a", { nodeRank: 0 });
  s.join("b", { nodeRank: 1 });
  s.send({ type: "drain", nodeId: "a", reason: "repairs" });
  s.idle("a", "b");
  expect(s.job().waitingFor).toContain("missing node rank: 0; set aside: a (agent pid 1), as repairs");
  expect(s.join("c", { nodeRank: 0 })).toContain("c run g2 rank 0/2 restarts 0");
});
