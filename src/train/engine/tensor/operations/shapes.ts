import { wholeNumber } from "../../../../common/arguments.js";
import { range, sameShape, sizeOf } from "../../graph/graph.js";
import * as views from "../../graph/view.js";
import { flip as flipView } from "../../lower/rule.js";
import { type Axes, axesOf, axisOf, listOf, type Spread } from "../axes.js";
import { arange } from "../creation.js";
import { sliceAxis, splitAxis } from "../layout.js";
import { sumTo } from "../operands.js";
import { type Tensor, withGradient } from "../tensor.js";
import { currentTrace } from "../trace.js";

/** One length may be -1, which stands for what is left. */
export function reshape(input: Tensor, ...lengths: Spread): Tensor {
  const given = listOf("reshape()", lengths, -1);
  const known = given.filter((length) => length >= 0);
  const shape = given.map((length) => (length < 0 ? input.size / sizeOf(known) : length));
  if (given.length > known.length + 1 || !shape.every(Number.isInteger) || sizeOf(shape) !== input.size) {
    throw new RangeError(`${input} cannot be reshaped to [${given.join(", ")}]`);
  }
  const result = sameShape(shape, input.shape) ? input.view : views.reshape(currentTrace().graph, input.view, shape);
  return withGradient(result, [input], (gradient) => [reshape(gradient, input.shape)]);
}

/** Joins the axes from `start` (default: the first) to `end` (default: the last) into one. */
export function flatten(input: Tensor, start?: number, end?: number): Tensor {
  // A start past the last axis adds an axis, so that a batch of numbers becomes a column.
  if (Number.isInteger(start) && start! >= input.shape.length && end === undefined) return unsqueeze(input, -1);
  const x = input.shape.length === 0 ? reshape(input, [1]) : input;
  const [first, last] = [axisOf(x, start ?? 0), axisOf(x, end ?? -1)];
  if (first > last) throw new RangeError(`flatten() cannot start at axis ${start}, which is after its end, ${end}`);
  return reshape(x, x.shape.toSpliced(first, last - first + 1, sizeOf(x.shape.slice(first, last + 1))));
}

export function permute(input: Tensor, ...axes: Spread): Tensor {
  const order = axesOf(input, listOf("permute()", axes, Number.NEGATIVE_INFINITY));
  if (order.length !== input.shape.length)
    throw new RangeError(`permute() needs every axis of ${input}, not [${axes}]`);
  return withGradient(views.permute(input.view, order), [input], (gradient) => [
    permute(gradient, views.inverse(order)),
  ]);
}

export function transpose(input: Tensor, first: number, second: number): Tensor {
  const [[a], [b]] = [axesOf(input, [first]), axesOf(input, [second])];
  if (a === undefined || b === undefined) return input;
  return permute(input, range(input.shape.length).with(a, b).with(b, a));
}

export function unsqueeze(input: Tensor, axis: number): Tensor {
  return reshape(input, input.shape.toSpliced(axisOf(input, axis, 1), 0, 1));
}

/** Drops those of the axes (default: all) whose length is 1. */
export function squeeze(input: Tensor, axes?: Axes): Tensor {
  const chosen = axesOf(input, axes);
  const shape = input.shape.filter((length, axis) => length !== 1 || !chosen.includes(axis));
  return reshape(input, shape);
}

/** Repeats axes of length 1, and new ones in front, without copying. A length of -1 leaves an axis as it is. */
export function expand(input: Tensor, ...lengths: Spread): Tensor {
  const given = listOf("expand()", lengths, -1);
  const added = given.length - input.shape.length;
  const shape = given.map((length, axis) => (length < 0 ? (input.shape[axis - added] ?? -1) : length));
  if (added < 0 || shape.includes(-1) || input.shape.some((own, axis) => own !== 1 && own !== shape[axis + added])) {
    throw new RangeError(`${input} cannot be expanded to [${given.join(", ")}]`);
  }
  return withGradient(views.broadcastTo(input.view, shape), [input], (gradient) => [sumTo(gradient, input)]);
}

/** Lays copies of the whole tensor end to end, so many along each axis. */
export function repeat(input: Tensor, ...times: Spread): Tensor {
  const counts = listOf("repeat()", times);
  if (counts.length < input.shape.length) throw new RangeError(`repeat() needs a count for every axis of ${input}`);
  const pairs = counts.map((count, axis) => [count, input.shape.at(axis - counts.length) ?? 1] as const);
  const spaced = pairs.flatMap(([, length]) => [1, length]);
  return reshape(expand(reshape(input, spaced), pairs.flat()), pairs.map(sizeOf));
}

/** Repeats each entry along an axis, next to itself. Without an axis, it flattens first. */
export function repeatInterleave(input: Tensor, times: number, axis?: number): Tensor {
  if (axis === undefined) return repeatInterleave(flatten(input), times, 0);
  const at = axisOf(input, axis);
  const repeated = expand(unsqueeze(input, at + 1), input.shape.toSpliced(at + 1, 0, wholeNumber("times", times, 0)));
  return flatten(repeated, at, at + 1);
}

export function flip(input: Tensor, ...axes: Spread): Tensor {
  if (axes.length === 0) throw new TypeError("flip() needs the axes to reverse, as in flip(0)");
  const chosen = axesOf(input, listOf("flip()", axes, Number.NEGATIVE_INFINITY));
  if (input.size === 0) return input;
  return withGradient(flipView(currentTrace().graph, input.view, chosen), [input], (gradient) => [
    flip(gradient, chosen),
  ]);
}

/** Takes `length` entries from `start` along an axis. A negative start counts from the end. */
export function narrow(input: Tensor, axis: number, start: number, length: number): Tensor {
  const at = axisOf(input, axis);
  const size = input.shape[at]!;
  const from = wholeNumber(`the start in axis ${axis} of ${input}`, start, -size, size) + (start < 0 ? size : 0);
  return sliceAxis(
    input,
    at,
    from,
    wholeNumber(`a length from ${start} in axis ${axis} of ${input}`, length, 0, size - from),
  );
}

/** Takes one entry along an axis, and drops the axis. A negative index counts from the end. */
export function select(input: Tensor, axis: number, index: number): Tensor {
  const size = input.shape[axisOf(input, axis)]!;
  wholeNumber(`an index in axis ${axis} of ${input}`, index, -size, size - 1);
  return squeeze(narrow(input, axis, index, 1), axis);
}

/** Cuts an axis (default: the first) into parts of one length, of which the last may be shorter, or of these lengths. */
export function split(input: Tensor, lengths: number | readonly number[], axis?: number): Tensor[] {
  const at = axisOf(input, axis ?? 0);
  const size = input.shape[at]!;
  if (!Array.isArray(lengths)) {
    const length = wholeNumber("the length of a split", lengths, Math.min(size, 1));
    const parts = range(Math.ceil(size / length) || 1).map((part) => Math.min(length, size - part * length));
    return splitAxis(input, at, parts);
  }
  if (listOf("split()", [lengths]).reduce((total, length) => total + length, 0) !== size) {
    throw new RangeError(`the lengths [${lengths.join(", ")}] do not add up to axis ${at} of ${input}`);
  }
  return splitAxis(input, at, lengths);
}

/** Cuts an axis (default: the first) into `count` parts. As in PyTorch, there may be fewer if it does not divide. */
export function chunk(input: Tensor, count: number, axis?: number): Tensor[] {
  const size = input.shape[axisOf(input, axis ?? 0)]!;
  const length = Math.ceil(size / wholeNumber("the number of chunks", count, 1));
  return split(input, size > 0 ? length : Array(count).fill(0), axis);
}

/** Every entry along an axis (default: the first), without that axis. */
export function unbind(input: Tensor, axis?: number): Tensor[] {
  const at = axisOf(input, axis ?? 0);
  return splitAxis(input, at, Array(input.shape[at]).fill(1)).map((part) => squeeze(part, at));
}

/** For each element of the last two axes, how many diagonals above the main one it lies, less `diagonal`. */
function aboveDiagonal(input: Tensor, diagonal = 0): Tensor {
  if (input.shape.length < 2) throw new RangeError(`a triangle needs at least two axes, but got ${input}`);
  const [rows, columns] = input.shape.slice(-2).map((length) => arange(length));
  return columns!.sub(unsqueeze(rows!, 1).add(wholeNumber("diagonal", diagonal, -(2 ** 30), 2 ** 30)));
}

/** Zeroes what lies above a diagonal of the last two axes. Default: 0, the main one. */
export function tril(input: Tensor, diagonal?: number): Tensor {
  return input.maskedFill(aboveDiagonal(input, diagonal).gt(0), 0);
}

/** Zeroes what lies below a diagonal of the last two axes. Default: 0, the main one. */
export function triu(input: Tensor, diagonal?: number): Tensor {
  return input.maskedFill(aboveDiagonal(input, diagonal).lt(0), 0);
}
