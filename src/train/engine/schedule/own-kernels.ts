// The stages that the addon runs with a kernel of its own: see native/engine/kernels.h.
import { type Node, sizeOf } from "../graph/graph.js";
import type { Subgraph } from "../graph/onnx.js";
import { BLOCKED } from "../lower/conv-blocked.js";

/** Each kernel's file says what its sizes mean. */
export interface OwnKernel {
  name: "reorder" | "scatterAdd";
  sizes: number[];
}

const BLOCK = 16;

function reorder({ op, inputs, outputs, attributes }: Node): OwnKernel | undefined {
  const isInput = op === `${BLOCKED}:ReorderInput`;
  const [stack, channels, ...area] = (isInput ? outputs : inputs)[0]!.shape as [number, number, ...number[]];
  if (attributes.channels_last !== 1 || channels % BLOCK !== 0) return undefined;
  const sides = [sizeOf(area), channels / BLOCK];
  return { name: "reorder", sizes: [stack, ...(isInput ? sides : sides.reverse())] };
}

function scatterAdd({ inputs: [data, indices], attributes }: Node): OwnKernel | undefined {
  const { shape } = data!;
  const axis = Number(attributes.axis ?? 0);
  if (attributes.reduction !== "add" || data!.dtype !== "float32" || indices!.dtype !== "int32") return undefined;
  if (axis < 0 || shape.some((size, each) => each !== axis && size !== indices!.shape[each])) return undefined;
  const sizes = [sizeOf(shape.slice(0, axis)), shape[axis]!, indices!.shape[axis]!, sizeOf(shape.slice(axis + 1))];
  return { name: "scatterAdd", sizes };
}

const KERNELS: Record<string, (node: Node) => OwnKernel | undefined> = {
  [`${BLOCKED}:ReorderInput`]: reorder,
  [`${BLOCKED}:ReorderOutput`]: reorder,
  ScatterElements: scatterAdd,
};

export function ownKernelFor({ inputs, nodes, outputs }: Subgraph): OwnKernel | undefined {
  const [node] = nodes;
  const isAlone = nodes.length === 1 && inputs.length === node!.inputs.length && outputs.length === 1;
  return isAlone ? KERNELS[node!.op]?.(node!) : undefined;
}
