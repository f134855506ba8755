// Checks of the axes and shapes that operations are given.
import { inspect, types } from "node:util";
import { describeType, range, type Shape, type ValueType } from "../graph/graph.js";

/** One axis or several; negative ones count from the end. Leaving it out means all. */
export type Axes = number | readonly number[] | undefined;
/** A list of numbers, given as one array or one by one, as PyTorch allows. */
export type Spread = [readonly number[]] | number[];

/** Checks an axis, and counts it from the start. `added` axes, which the result will have, count too. */
export function axisOf(type: ValueType, axis: number, added = 0): number {
  const rank = type.shape.length + added;
  if (Number.isInteger(axis) && axis >= -rank && axis < rank) return (axis + rank) % rank;
  throw new RangeError(`a tensor of ${describeType(type)} has no axis ${inspect(axis)}`);
}

/** As in PyTorch, a scalar may be given axis 0 or -1, which stands for none. */
export function axesOf(type: ValueType, axes: Axes): number[] {
  if (axes === undefined || axes === null) return range(type.shape.length);
  const isScalar = type.shape.length === 0;
  const list = [axes].flat().map((axis) => axisOf(type, axis, Number(isScalar)));
  if (new Set(list).size < list.length) throw new RangeError(`the axes [${axes}] name one axis twice`);
  return isScalar ? [] : list;
}

const isList = (value: unknown): value is readonly number[] => Array.isArray(value) || types.isTypedArray(value);

export function listOf(what: string, given: Spread, least = 0): number[] {
  const list = [...(given.length === 1 && isList(given[0]) ? given[0] : (given as number[]))];
  if (list.every((item) => Number.isInteger(item) && item >= least)) return list;
  throw new RangeError(
    `${what} takes a list of whole numbers, but got ${given.map((item) => inspect(item)).join(", ")}`,
  );
}

export function checkShape(what: string, shape: Shape): Shape {
  if (isList(shape)) return listOf(what, [shape]);
  throw new TypeError(`${what} takes a shape, such as [2, 3], but got ${inspect(shape)}`);
}

export function broadcastShape(operands: readonly ValueType[]): Shape {
  const rank = Math.max(...operands.map(({ shape }) => shape.length));
  return range(rank).map((axis) => {
    const lengths = new Set(operands.map(({ shape }) => shape.at(axis - rank) ?? 1).filter((length) => length !== 1));
    if (lengths.size <= 1) return [...lengths][0] ?? 1;
    throw new RangeError(`${operands.map(describeType).join(" and ")} cannot be broadcast together`);
  });
}
