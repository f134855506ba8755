// Slicing, padding and joining, each of which is the others' derivative. Their arguments have been checked.
import { sizeOf } from "../graph/graph.js";
import { broadcastTo, dense, emptyView, type View, viewOf } from "../graph/view.js";
import { pad, slice } from "../lower/rule.js";
import { scalar, type Tensor, tensorOf, withGradient } from "./tensor.js";
import { currentTrace } from "./trace.js";

function sliced({ view, shape, dtype }: Tensor, axis: number, start: number, length: number): View {
  const { graph } = currentTrace();
  const result = shape.with(axis, length);
  if (sizeOf(result) === 0) return emptyView(graph, { shape: result, dtype });
  const bounds = shape.map((size, each) => (each === axis ? [start, start + length] : [0, size]));
  return slice(graph, view, bounds);
}

export function sliceAxis(x: Tensor, axis: number, start: number, length: number): Tensor {
  return withGradient(sliced(x, axis, start, length), [x], (gradient) => [
    padAxis(gradient, axis, start, x.shape[axis]! - start - length),
  ]);
}

/** Adds zeros before and after one axis. */
export function padAxis(x: Tensor, axis: number, before: number, after: number): Tensor {
  const widths = x.shape.map((_, each) => (each === axis ? [before, after] : [0, 0]));
  const result =
    x.size > 0
      ? pad(currentTrace().graph, x.view, widths)
      : broadcastTo(scalar(0, x.dtype).view, x.shape.with(axis, x.shape[axis]! + before + after));
  return withGradient(result, [x], (gradient) => [sliceAxis(gradient, axis, before, x.shape[axis]!)]);
}

/** The parts' gradients are joined in one step, so the cost does not grow with the square of their number. */
export function splitAxis(x: Tensor, axis: number, lengths: readonly number[]): Tensor[] {
  let end = 0;
  const parts = lengths.map((length) => {
    end += length;
    return sliced(x, axis, end - length, length);
  });
  const join = (gradients: readonly (View | undefined)[]): View[] => {
    const all = parts.map(({ shape }, at) => tensorOf(gradients[at] ?? broadcastTo(scalar(0).view, shape)));
    return [concatenate(all, axis).view];
  };
  return currentTrace().withDerivatives(parts, [x.view], join).map(tensorOf);
}

export function concatenate(parts: readonly Tensor[], axis: number): Tensor {
  const { graph } = currentTrace();
  const lengths = parts.map(({ shape }) => shape[axis]!);
  const { shape: first, dtype } = parts[0]!;
  const shape = first.with(
    axis,
    lengths.reduce((total, length) => total + length),
  );
  const operands = parts.filter(({ size }) => size > 0).map(({ view }) => dense(graph, view));
  const result =
    operands.length === 0
      ? emptyView(graph, { shape, dtype })
      : viewOf(operands.length === 1 ? operands[0]! : graph.op("Concat", operands, shape, { axis }));
  return withGradient(result, parts, (gradient) => splitAxis(gradient, axis, lengths));
}
