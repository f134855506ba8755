// Reshapes, transposes and broadcasts stay symbolic until an operator needs the elements. jax-js writes a matrix
// product as a sum over two broadcast views: making those real would cost M × N × K elements.
import { type Graph, range, type Shape, sizeOf, type Value, type ValueType } from "./graph.js";

/** `size` elements that lie `stride` apart in the base. A stride of 0 repeats one element. */
export interface Run {
  readonly size: number;
  readonly stride: number;
}

export interface View extends ValueType {
  readonly base: Value;
  /** Each axis is a product of runs, outermost first. An axis of length 1 has none. */
  readonly axes: readonly (readonly Run[])[];
}

export function makeView(base: Value, axes: View["axes"]): View {
  const shape = axes.map((runs) => runs.reduce((length, { size }) => length * size, 1));
  return { base, axes, dtype: base.dtype, shape };
}

export function viewOf(base: Value): View {
  const strideOf = (axis: number): number => sizeOf(base.shape.slice(axis + 1));
  return makeView(
    base,
    base.shape.map((size, axis) => (size === 1 ? [] : [{ size, stride: strideOf(axis) }])),
  );
}

export function emptyView(graph: Graph, { shape, dtype }: ValueType): View {
  return viewOf(graph.constant([], shape, dtype));
}

export function permute({ base, axes }: View, order: readonly number[]): View {
  return makeView(
    base,
    order.map((axis) => axes[axis]!),
  );
}

/** The order that undoes `order`. */
export function inverse(order: readonly number[]): number[] {
  return order.map((_, axis) => order.indexOf(axis));
}

/** Broadcasts as NumPy does, matching the last axes. */
export function broadcastTo(view: View, shape: Shape): View {
  const added = shape.length - view.shape.length;
  const stretch = (size: number, axis: number): readonly Run[] => {
    if (view.shape[axis - added] === size) return view.axes[axis - added]!;
    return size === 1 ? [] : [{ size, stride: 0 }];
  };
  return makeView(view.base, shape.map(stretch));
}

/** Shrinks to length 1 every axis that only repeats. */
export function withoutRepeats({ base, axes }: View): View {
  return makeView(
    base,
    axes.map((runs) => (runs.every((run) => run.stride === 0) ? [] : runs)),
  );
}

export function mergedRuns(view: View): Run[] {
  const merged: Run[] = [];
  // Compiling spends much of its time here, and flat() is slow.
  for (const runs of view.axes) {
    for (const { size, stride } of runs) {
      const outerSize = merged.at(-1)?.stride === stride * size ? merged.pop()!.size : 1;
      merged.push({ size: outerSize * size, stride });
    }
  }
  return merged;
}

function regroup(runs: Run[], shape: Shape): Run[][] | undefined {
  const axes: Run[][] = [];
  for (let missing of shape) {
    const axis: Run[] = [];
    while (missing > 1) {
      const { size, stride } = runs.shift()!;
      const taken = Math.min(size, missing);
      if (Math.max(size, missing) % taken !== 0) return undefined;
      if (taken < size) runs.unshift({ size: size / taken, stride });
      axis.push({ size: taken, stride: (stride * size) / taken });
      missing /= taken;
    }
    axes.push(axis);
  }
  return axes;
}

export function reshape(graph: Graph, view: View, shape: Shape): View {
  const axes = sizeOf(shape) > 0 ? regroup(mergedRuns(view), shape) : undefined;
  return axes ? makeView(view.base, axes) : viewOf(graph.reshape(dense(graph, view), shape));
}

/** Whether `dense` would have no elements to move. */
export function isContiguous(view: View): boolean {
  const runs = mergedRuns(view);
  return runs.length <= 1 && runs[0]?.stride !== 0;
}

/** The view's elements as a value of its shape. */
export function dense(graph: Graph, view: View): Value {
  if (sizeOf(view.shape) === 0) return graph.constant([], view.shape, view.dtype);
  const sizesOf = (list: readonly Run[]): number[] => list.map((run) => run.size);
  const runs = mergedRuns(view);
  const wanted = runs.filter((run) => run.stride > 0);
  let value = view.base;
  if (wanted.length > 1) {
    const stored = wanted.toSorted((a, b) => b.stride - a.stride);
    const perm = wanted.map((run) => stored.indexOf(run));
    if (perm.some((axis, index) => axis !== index)) {
      value = graph.op("Transpose", [graph.reshape(value, sizesOf(stored))], sizesOf(wanted), { perm });
    }
  }
  if (wanted.length < runs.length) {
    const narrow = runs.map((run) => (run.stride > 0 ? run.size : 1));
    value = graph.op("Expand", [graph.reshape(value, narrow), graph.integers(sizesOf(runs))], sizesOf(runs));
  }
  return graph.reshape(value, view.shape);
}

/** Every axis that is not in `axes`, in order. */
export function otherAxes(view: ValueType, axes: readonly number[]): number[] {
  return range(view.shape.length).filter((axis) => !axes.includes(axis));
}
