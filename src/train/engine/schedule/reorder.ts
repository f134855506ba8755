// The stages that the addon's own reorder runs in place of ONNX Runtime's: see native/engine/reorder.h.
import { type Shape, sizeOf } from "../graph/graph.js";
import type { Subgraph } from "../graph/onnx.js";
import { BLOCKED } from "../lower/conv-blocked.js";

const BLOCK = 16;

/** [stack, rows, columns] in blocks, if all that the stage does is to swap the rows and columns. */
export function reorderOf({ inputs, nodes, outputs }: Subgraph): Shape | undefined {
  const [node] = nodes;
  if (nodes.length !== 1 || inputs.length !== 1 || outputs.length !== 1) return undefined;
  if (node!.attributes.channels_last !== 1) return undefined;
  const isInput = node!.op === `${BLOCKED}:ReorderInput`;
  const [stack, channels, ...area] = (isInput ? outputs : inputs)[0]!.shape as [number, number, ...number[]];
  if (channels % BLOCK !== 0) return undefined;
  return isInput ? [stack, sizeOf(area), channels / BLOCK] : [stack, channels / BLOCK, sizeOf(area)];
}
