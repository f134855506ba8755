// Gathers and scatters see their operand as a table, with one row for each position along the indexed axes.
import { type Graph, range, type Shape, sizeOf, type ValueType } from "../graph/graph.js";
import { broadcastTo, dense, inverse, otherAxes, permute, reshape, type View, viewOf } from "../graph/view.js";
import { pointwise } from "./elementwise.js";
import { onNumbers, type Rule } from "./rule.js";

interface Selection {
  /** The row that each result comes from. */
  rows: View;
  /** The operand's indexed axes. */
  axes: readonly number[];
  /** Where the axes of `rows` stand in the gathered result. */
  position: number;
}

function rowNumbers(graph: Graph, indices: readonly View[], lengths: Shape): View {
  const values = indices.map((index) => dense(graph, index));
  const combined = values.reduce((outer, inner, axis) => {
    const scaled = pointwise(graph, "Mul", [outer, graph.scalar(lengths[axis]!, "int32")]);
    return pointwise(graph, "Add", [scaled, inner]);
  });
  return viewOf(combined);
}

function layout(operand: ValueType, { rows, axes, position }: Selection) {
  const rest = otherAxes(operand, axes);
  const restShape = rest.map((axis) => operand.shape[axis]!);
  const rank = rows.shape.length;
  return {
    tableOrder: [...axes, ...rest],
    tableShape: [sizeOf(operand.shape) / sizeOf(restShape), sizeOf(restShape)],
    pickedShape: [...rows.shape, ...restShape],
    resultOrder: range(rest.length)
      .map((axis) => axis + rank)
      .toSpliced(position, 0, ...range(rank)),
  };
}

function gather(graph: Graph, operand: View, selection: Selection): View {
  const { tableOrder, tableShape, pickedShape, resultOrder } = layout(operand, selection);
  const table = graph.reshape(dense(graph, permute(operand, tableOrder)), tableShape);
  const rows = dense(graph, selection.rows);
  const picked = graph.op("Gather", [table, rows], [...rows.shape, tableShape[1]!]);
  return permute(reshape(graph, viewOf(picked), pickedShape), resultOrder);
}

/** ScatterElements rather than ScatterND, whose threads race when a row comes twice. */
function scatter(graph: Graph, updates: View, result: ValueType, selection: Selection, reduction: string): View {
  const { tableOrder, tableShape, resultOrder } = layout(result, selection);
  const count = sizeOf(selection.rows.shape);
  const flatShape = [count, tableShape[1]!];
  const operands = [
    broadcastTo(viewOf(graph.scalar(0, result.dtype)), tableShape),
    broadcastTo(reshape(graph, selection.rows, [count, 1]), flatShape),
    reshape(graph, permute(updates, inverse(resultOrder)), flatShape),
  ].map((view) => dense(graph, view));
  const table = viewOf(graph.op("ScatterElements", operands, tableShape, { reduction }));
  const ordered = tableOrder.map((axis) => result.shape[axis]!);
  return permute(reshape(graph, table, ordered), inverse(tableOrder));
}

function indexed(graph: Graph, shape: Shape, indices: View[], axes: number[], position: number): Selection {
  const lengths = axes.map((axis) => shape[axis]!);
  return { rows: rowNumbers(graph, indices, lengths), axes, position };
}

/** Adds each entry of `updates` to the entry of zeros, along `axis`, that its index names. */
export function scatterAlong(graph: Graph, updates: View, axis: number, indices: View, shape: Shape): View {
  return scatter(
    graph,
    updates,
    { shape, dtype: updates.dtype },
    indexed(graph, shape, [indices], [axis], axis),
    "add",
  );
}

/** Selects every window of the last axes: the result's axes are the windows' places, then the places inside one. */
function windows(graph: Graph, shape: Shape, window: number[], strides: number[]): Selection {
  const first = shape.length - window.length;
  const indices = window.map((width, axis) => {
    const count = Math.floor((shape[first + axis]! - width) / strides[axis]!) + 1;
    const places = range(count).flatMap((place) => range(width).map((offset) => place * strides[axis]! + offset));
    const spread = [...window, ...window]
      .fill(1)
      .with(axis, count)
      .with(axis + window.length, width);
    return viewOf(graph.constant(places, spread, "int32"));
  });
  return indexed(graph, shape, indices, range(shape.length).slice(first), first);
}

export const indexingRules: Record<string, Rule> = {
  gather: ({ graph, inputs: [operand, ...indices], params }) =>
    gather(graph, operand!, indexed(graph, operand!.shape, indices, params.axis, params.outDim)),
  scatter: onNumbers(({ graph, inputs: [updates, ...indices], params, result }) => {
    const selection = indexed(graph, result.shape, indices, params.axis, params.outDim);
    return scatter(graph, updates!, result, selection, params.op === "add" ? "add" : "none");
  }),
  pool: ({ graph, inputs: [operand], params }) =>
    gather(graph, operand!, windows(graph, operand!.shape, params.window, params.strides)),
  pool_transpose: ({ graph, inputs: [updates], params, result }) =>
    scatter(graph, updates!, result, windows(graph, result.shape, params.window, params.strides), "add"),
};
