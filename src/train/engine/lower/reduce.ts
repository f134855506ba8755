import { boundsOf } from "../graph/bounds.js";
import { type Graph, sizeOf, type Value } from "../graph/graph.js";
import { dense, makeView, otherAxes, type Run, type View, viewOf } from "../graph/view.js";
import { pad } from "./rule.js";

export type Reduction = "ReduceSum" | "ReduceProd" | "ReduceMin" | "ReduceMax";

/** The elements of a value, seen as three axes of which the middle one is reduced. */
type Layout = readonly [outer: number, length: number, inner: number];

/** ONNX Runtime adds one number after another, which puts a sum of 16 million off by 2%. Longer sums take two steps. */
const LONGEST_SUM = 2 ** 12;
const LONGEST_CONTIGUOUS_SUM = 2 ** 16;
const LEAST_BLOCK = 16;

function reduceOnce(graph: Graph, op: string, value: Value, [outer, length, inner]: Layout): Value {
  const [before, after] = [outer, inner].map((size) => (size > 1 ? [size] : [])) as [number[], number[]];
  const operand = graph.reshape(value, [...before, length, ...after]);
  return graph.op(op, [operand, graph.integers([before.length])], [...before, 1, ...after]);
}

function sumInBlocks(graph: Graph, value: Value, layout: Layout): Value {
  const [outer, length, inner] = layout;
  if (length <= (inner > 1 ? LONGEST_SUM : LONGEST_CONTIGUOUS_SUM))
    return reduceOnce(graph, "ReduceSum", value, layout);
  let block = Math.floor(Math.sqrt(length));
  while (length % block !== 0) block--;
  if (block < LEAST_BLOCK) {
    const extra = LONGEST_SUM - (length % LONGEST_SUM);
    const widths = [0, extra, 0].map((after) => [0, after]);
    const padded = pad(graph, viewOf(graph.reshape(value, layout)), widths);
    return sumInBlocks(graph, padded.base, [outer, length + extra, inner]);
  }
  const first: Layout = inner > 1 ? [outer, length / block, block * inner] : [outer * block, length / block, 1];
  return sumInBlocks(graph, sumInBlocks(graph, value, first), [outer, block, inner]);
}

function reduceMiddle(graph: Graph, op: Reduction, value: Value, layout: Layout): Value {
  const isFloat = value.dtype === "float32";
  if (op === "ReduceSum" && isFloat && !graph.isExported) return sumInBlocks(graph, value, layout);
  const result = reduceOnce(graph, op, value, layout);
  if (op === "ReduceSum" && value.dtype === "int32" && !graph.isExported && !boundsOf(result)) {
    // A sum of int32 stops at the type's limit. One that wraps round is either right, or so wrong that it is noticed.
    return graph.cast(reduceOnce(graph, op, graph.cast(value, "int64"), layout), "int32");
  }
  if (!isFloat || op === "ReduceSum" || op === "ReduceProd") return result;
  // ReduceMax and ReduceMin skip NaNs. The sum of magnitudes is NaN just when an element is, and else at least 0.
  const magnitudes = reduceOnce(graph, "ReduceSum", graph.op("Abs", [value], value.shape), layout);
  const zeroOrNaN = graph.op("Min", [magnitudes, graph.scalar(0)], result.shape);
  return graph.op("Add", [result, zeroOrNaN], result.shape);
}

/** Reduces the elements where they lie, so that a transposed view is never copied first. The axes are dropped. */
export function reduceView(graph: Graph, op: Reduction, input: View, axes: readonly number[]): View {
  const repeats = input.axes.flat().some((run) => run.stride === 0);
  const view = repeats ? viewOf(dense(graph, input)) : input;
  const reduced = new Set<Run>(axes.flatMap((axis) => view.axes[axis]!));
  const stored = view.axes.flat().toSorted((a, b) => b.stride - a.stride);
  const sizes = stored.map((run) => run.size);

  // One group of neighbouring axes at a time, innermost first: ONNX Runtime has fast kernels only for those.
  let value = view.base;
  for (let end = stored.length; end > 0; end--) {
    if (!reduced.has(stored[end - 1]!)) continue;
    const start = stored.findLastIndex((run, index) => index < end && !reduced.has(run)) + 1;
    const between = (from: number, to?: number): number => sizeOf(sizes.slice(from, to));
    value = reduceMiddle(graph, op, value, [between(0, start), between(start, end), between(end)]);
    sizes.fill(1, start, end);
    end = start + 1;
  }
  const moved = (run: Run): Run => ({ size: run.size, stride: sizeOf(sizes.slice(stored.indexOf(run) + 1)) });
  return makeView(
    value,
    otherAxes(view, axes).map((axis) => view.axes[axis]!.map(moved)),
  );
}
