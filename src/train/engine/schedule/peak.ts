// How much memory a list of nodes needs if each value is freed after its last use.
import { byteLengthOf, type Node, type Value } from "../graph/graph.js";
import type { Subgraph } from "../graph/onnx.js";
import { ownerOf } from "./aliases.js";

export const isGiven = ({ op }: Node): boolean => op === "input" || op === "constant";

/** The most bytes in use at once, and the first node after that moment. Results have arrays of their own. */
export function peakOf(nodes: readonly Node[], roots: readonly Value[]): { bytes: number; next: number } {
  const seen = new Set(roots.map(ownerOf));
  const results = new Set(seen);
  const peak = { bytes: 0, next: 0 };
  let bytes = 0;
  for (let at = nodes.length - 1; at >= 0; at--) {
    const { inputs, outputs } = nodes[at]!;
    for (const value of outputs) if (!results.has(value) && seen.delete(value)) bytes -= byteLengthOf(value);
    for (const value of inputs.map(ownerOf)) {
      if (!isGiven(value.node) && !seen.has(value)) bytes += byteLengthOf(value);
      if (!isGiven(value.node)) seen.add(value);
    }
    if (bytes > peak.bytes) Object.assign(peak, { bytes, next: at });
  }
  return peak;
}

/** The least that the Node binding allocates to run a stage: its inner values at their peak, or its results twice. */
export function workingBytesOf({ inputs, nodes, outputs }: Subgraph): number {
  const results = outputs.reduce((sum, value) => sum + byteLengthOf(value), 0);
  return Math.max(peakOf(nodes, [...inputs, ...outputs]).bytes, 2 * results);
}
