import { describeType, type ValueType } from "../graph/graph.js";

/** One axis or several; negative ones count from the end. Leaving it out means all. */
export type Axes = number | readonly number[] | undefined;

/** The form that jax-js's reductions take. */
export function listOf(axes: Axes): number[] | null {
  return axes === undefined ? null : [axes].flat();
}

/** Checks an axis, and counts it from the start. */
export function axisOf(type: ValueType, axis: number): number {
  const rank = type.shape.length;
  if (Number.isInteger(axis) && axis >= -rank && axis < rank) return (axis + rank) % rank;
  throw new RangeError(`a tensor of ${describeType(type)} has no axis ${axis}`);
}
