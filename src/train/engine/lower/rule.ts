import type { Jaxpr } from "@jax-js/jax";
import type { ElementType, Graph, ValueType } from "../graph/graph.js";
import { broadcastTo, dense, makeView, type View, viewOf } from "../graph/view.js";

/** One equation of a jax-js graph, with its operands already lowered. */
export interface Equation {
  graph: Graph;
  inputs: View[];
  params: Jaxpr["eqns"][number]["params"];
  /** The type of its first result. */
  result: ValueType;
}

export type Rule = (equation: Equation) => View | View[];

/** A traced function used something that ONNX Runtime is not asked to run. */
export class UnsupportedOperationError extends Error {
  override readonly name = "UnsupportedOperationError";

  constructor(what: string) {
    super(`cannot compile ${what}: it has no lowering to ONNX; write it with other operations, or do it on the host`);
  }
}

export function castView(graph: Graph, view: View, dtype: ElementType): View {
  return view.dtype === dtype ? view : makeView(graph.cast(view.base, dtype), view.axes);
}

/** ONNX Runtime has few kernels for booleans, so such a rule sees them as integers. */
export function onNumbers(rule: (equation: Equation) => View): Rule {
  return (equation) => {
    const { graph, inputs, result } = equation;
    if (result.dtype !== "bool") return rule(equation);
    const numbers = inputs.map((input) => (input.dtype === "bool" ? castView(graph, input, "int32") : input));
    return castView(graph, rule({ ...equation, inputs: numbers, result: { ...result, dtype: "int32" } }), "bool");
  };
}

/** Takes `start` to `end` of each axis. */
export function slice(graph: Graph, view: View, bounds: readonly (readonly number[])[]): View {
  const shape = bounds.map(([start, end]) => end! - start!);
  if (shape.every((size, axis) => size === view.shape[axis])) return view;
  const limits = [0, 1].map((side) => graph.integers(bounds.map((pair) => pair[side]!)));
  return viewOf(graph.op("Slice", [dense(graph, view), ...limits], shape));
}

/** On a GPU, Pad takes only floats. */
function joinZeros(graph: Graph, view: View, axis: number, [before, after]: readonly number[]): View {
  if (before === 0 && after === 0) return view;
  const zeros = (width: number): View => broadcastTo(viewOf(graph.scalar(0, view.dtype)), view.shape.with(axis, width));
  const parts = [zeros(before!), view, zeros(after!)].filter(({ shape }) => shape[axis]! > 0);
  const operands = parts.map((part) => dense(graph, part));
  return viewOf(graph.op("Concat", operands, view.shape.with(axis, view.shape[axis]! + before! + after!), { axis }));
}

/** Adds zeros before and after each axis. */
export function pad(graph: Graph, view: View, widths: readonly (readonly number[])[]): View {
  if (widths.flat().every((width) => width === 0)) return view;
  if (view.dtype !== "float32")
    return widths.reduce((padded, pair, axis) => joinZeros(graph, padded, axis, pair), view);
  const shape = view.shape.map((size, axis) => size + widths[axis]![0]! + widths[axis]![1]!);
  const pads = graph.integers([0, 1].flatMap((side) => widths.map((pair) => pair[side]!)));
  return viewOf(graph.op("Pad", [dense(graph, view), pads], shape));
}

export function flip(graph: Graph, view: View, axes: readonly number[]): View {
  if (axes.length === 0) return view;
  const operand = dense(graph, view);
  const last = axes.map(() => -1);
  const beforeFirst = axes.map((axis) => -view.shape[axis]! - 1);
  const limits = [last, beforeFirst, axes, last].map((list) => graph.integers(list));
  const { op, inputs } = operand.node;
  const undoesFlip = op === "Slice" && limits.every((limit, index) => limit === inputs[index + 1]);
  return viewOf(undoesFlip ? inputs[0]! : graph.op("Slice", [operand, ...limits], view.shape));
}
