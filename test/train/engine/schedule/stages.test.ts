import { expect, test } from "vitest";
import { Graph } from "../../../../src/train/engine/graph/graph.js";
import { planSteps } from "../../../../src/train/engine/schedule/stages.js";

test.each(["binding", "gpu"] as const)("a very long program is cut into several sessions for the %s", (backend) => {
  const graph = new Graph();
  let value = graph.input({ shape: [2], dtype: "float32" });
  for (let step = 0; step < 10_000; step++) value = graph.op("Tanh", [value], [2]);
  const steps = planSteps(graph.nodes, { milestones: [], consumed: [], kept: [value] }, backend, () => false);
  expect(steps.map((step) => step.kind === "stage" && step.nodes.length)).toEqual([4096, 4096, 1808]);
});
