import type { Node } from "../graph/graph.js";
import { collectNodes } from "./recompute.js";
import { currentTrace } from "./trace.js";

/**
 * Calls `fn`, but keeps only its inputs for the backward pass, which computes the rest again. Values and gradients are
 * the same as without it.
 */
export function activationCheckpoint<Inputs extends unknown[], Result>(
  fn: (...inputs: Inputs) => Result,
  ...inputs: Inputs
): Result {
  if (typeof fn !== "function") {
    throw new TypeError(
      "activationCheckpoint() takes a function first: activationCheckpoint((x) => block.forward(x), x)",
    );
  }
  const trace = currentTrace();
  const [start, nodes] = [trace.graph.nodes.length, new Map<Node, number>()];
  const result = trace.using({ region: { outer: trace.scope.region, nodes } }, () => fn(...inputs));
  // A filler gives the same numbers throughout a run, so a dropout mask is drawn again rather than kept.
  collectNodes(trace.graph, start, nodes, (input) => typeof trace.sources.get(input) === "function");
  return result;
}
