import { type Graph, range, sizeOf, type Value } from "../graph/graph.js";
import {
  broadcastTo,
  dense,
  inverse,
  isContiguous,
  permute,
  reshape,
  type View,
  viewOf,
  withoutRepeats,
} from "../graph/view.js";
import { castView, onNumbers } from "./rule.js";

/** Multiplies [M, K] by [K, N], letting Gemm read either one transposed instead of copying it. */
function gemm(graph: Graph, left: View, right: View): Value {
  const [a, b] = [left, right].map((view) => {
    const flipped = permute(view, [1, 0]);
    const transposed = !isContiguous(view) && isContiguous(flipped);
    return { value: dense(graph, transposed ? flipped : view), transposed: Number(transposed) };
  });
  const shape = [left.shape[0]!, right.shape[1]!];
  return graph.op("Gemm", [a!.value, b!.value], shape, { transA: a!.transposed, transB: b!.transposed });
}

/** Multiplies [B, M, K] by [B, K, N]. CUDA has no product of integers, but float64 holds every one exactly. */
function batchedProduct(graph: Graph, left: View, right: View): Value {
  const dtype = graph.isForCuda && left.dtype === "int32" ? "float64" : left.dtype;
  const operands = [left, right].map((view) => graph.cast(dense(graph, view), dtype));
  return graph.cast(graph.op("MatMul", operands, left.shape.with(2, right.shape[2]!)), left.dtype);
}

/** jax-js's `dot` multiplies two arrays with broadcasting and sums the last axis: a matrix product in disguise. */
export const dot = onNumbers(({ graph, inputs, result }) => {
  const rank = result.shape.length;
  const depth = Math.max(...inputs.map(({ shape }) => shape.at(-1) ?? 1));
  const [left, right] = inputs.map((input) => {
    const distinct = withoutRepeats(broadcastTo(castView(graph, input, result.dtype), [...result.shape, depth]));
    return broadcastTo(distinct, distinct.shape.with(-1, depth));
  }) as [View, View];

  const varies = (view: View, axis: number): boolean => view.shape[axis]! > 1;
  const batch = range(rank).filter((axis) => varies(left, axis) && varies(right, axis));
  const rows = range(rank).filter((axis) => varies(left, axis) && !varies(right, axis));
  const columns = range(rank).filter((axis) => !varies(left, axis));
  const lengths = (view: View, axes: number[]): number[] => axes.map((axis) => view.shape[axis]!);
  const [b, m, n] = [lengths(left, batch), lengths(left, rows), lengths(right, columns)];

  const plain = batch.length === 0 && result.dtype === "float32";
  const stack = plain ? [] : [sizeOf(b)];
  const a = reshape(graph, permute(left, [...batch, ...rows, ...columns, rank]), [...stack, sizeOf(m), depth]);
  const c = reshape(graph, permute(right, [...batch, ...rows, rank, ...columns]), [...stack, depth, sizeOf(n)]);
  const product = plain ? gemm(graph, a, c) : batchedProduct(graph, a, c);
  const unfolded = reshape(graph, viewOf(product), [...b, ...m, ...n]);
  return broadcastTo(permute(unfolded, inverse([...batch, ...rows, ...columns])), result.shape);
});
