import { inspect } from "node:util";
import { checkNoMoreArguments, checkOptionNames } from "../../../../common/arguments.js";
import { type Shape, sizeOf } from "../../graph/graph.js";
import { broadcastTo, dense, type View, viewOf } from "../../graph/view.js";
import { type Reduction, reduceView } from "../../lower/reduce.js";
import { type Axes, axesOf, axisOf } from "../axes.js";
import { where } from "../creation.js";
import { knownBelow } from "../index-checks.js";
import { padAxis } from "../layout.js";
import { checkFlag, convert, promote } from "../operands.js";
import { onnxOp, scalar, Tensor, tensorOf, withGradient } from "../tensor.js";
import { currentTrace } from "../trace.js";

/** Whether the reduced axes stay, with length 1. */
type KeepDims = boolean | { keepDims?: boolean };

interface VarianceOptions {
  /** The sum of squares is divided by the count less this. Default: 1. */
  correction?: number;
  /** False is a correction of 0. */
  unbiased?: boolean;
  keepDims?: boolean;
}

/** As in PyTorch, a boolean in this place is `unbiased`. */
type Correction = VarianceOptions | boolean;

/** The axes that a reduction is over, and the shapes of its result. */
interface Plan {
  axes: number[];
  /** How many elements go into each result. */
  count: number;
  /** With the reduced axes at length 1. */
  kept: Shape;
  shape: Shape;
}

function plan(what: string, input: Tensor, given: Axes, keepDims: KeepDims = false): Plan {
  if (typeof keepDims === "object") checkOptionNames(what, keepDims, ["keepDims"]);
  const keeps = checkFlag("keepDims", typeof keepDims === "object" ? keepDims.keepDims : keepDims);
  const axes = axesOf(input, given);
  const kept = input.shape.map((length, axis) => (axes.includes(axis) ? 1 : length));
  const count = sizeOf(axes.map((axis) => input.shape[axis]!));
  return { axes, count, kept, shape: keeps ? kept : kept.filter((_, axis) => !axes.includes(axis)) };
}

/** The result has the reduced axes at length 1. */
function reduce(op: Reduction, input: Tensor, { axes, kept }: Plan): View {
  const { graph } = currentTrace();
  if (input.size === 0) return broadcastTo(viewOf(graph.scalar(0, input.dtype)), kept);
  return tensorOf(reduceView(graph, op, input.view, axes)).reshape(kept).view;
}

function checkNotEmpty(what: string, input: Tensor, { count }: Plan): void {
  if (count === 0) throw new RangeError(`${what}() has nothing to choose from in an empty axis of ${input}`);
}

export function sum(input: Tensor, axes?: Axes, keepDims?: KeepDims): Tensor {
  const [[x], over] = [promote([input]), plan("sum", input, axes, keepDims)];
  return withGradient(reduce("ReduceSum", x, over), [x], (gradient) => [gradient.expand(x.shape)]).reshape(over.shape);
}

export function mean(input: Tensor, axes?: Axes, keepDims?: KeepDims): Tensor {
  const over = plan("mean", input, axes, keepDims);
  return sum(input.float(), over.axes, keepDims).div(over.count);
}

function extreme(what: "max" | "min", input: Tensor, axes: Axes | Tensor, keepDims?: KeepDims): Tensor {
  if (axes instanceof Tensor) {
    checkNoMoreArguments(`${what}(other)`, [keepDims]);
    return what === "max" ? input.maximum(axes) : input.minimum(axes);
  }
  const [[x], over] = [promote([input]), plan(what, input, axes, keepDims)];
  checkNotEmpty(what, input, over);
  const result = withGradient(reduce(what === "max" ? "ReduceMax" : "ReduceMin", x, over), [x], (gradient, y) => {
    // PyTorch's max() of everything passes its gradient to the NaNs, while its amax() gives NaN throughout.
    const isChosen = axes === undefined ? x.eq(y).logicalOr(x.isNaN()) : x.eq(y);
    const share = gradient.div(sum(isChosen, over.axes, true));
    return [axes === undefined ? where(isChosen, share, 0) : share.mul(isChosen)];
  });
  return convert(result.reshape(over.shape), input.dtype);
}

/** The values only, as PyTorch's `amax` gives them. Equal maxima share the gradient. With a tensor, it is `maximum`. */
export function max(input: Tensor, axes?: Axes | Tensor, keepDims?: KeepDims): Tensor {
  return extreme("max", input, axes, keepDims);
}

/** The values only, as PyTorch's `amin` gives them. Equal minima share the gradient. With a tensor, it is `minimum`. */
export function min(input: Tensor, axes?: Axes | Tensor, keepDims?: KeepDims): Tensor {
  return extreme("min", input, axes, keepDims);
}

function placeOf(what: "argmax" | "argmin", input: Tensor, axis: number | undefined, keepDims?: KeepDims): Tensor {
  const over = plan(what, input, axis, keepDims);
  checkNotEmpty(what, input, over);
  if (sizeOf(over.shape) === 0) return scalar(0, "int32").expand(over.shape);
  const { graph } = currentTrace();
  const isWhole = axis === undefined || axis === null || input.shape.length === 0;
  const [x, at] = isWhole ? [input.flatten(), 0] : [input, axisOf(input, axis)];
  // ArgMax makes no promise about NaN, so it is asked for the first element that is the extreme, or is NaN.
  const isChosen = x.eq(what === "argmax" ? max(x, at, true) : min(x, at, true)).logicalOr(x.isNaN());
  const places = graph.op("ArgMax", [dense(graph, isChosen.float().view)], x.shape.with(at, 1), { axis: at }, "int64");
  return knownBelow(tensorOf(viewOf(graph.cast(places, "int32"))), over.count).reshape(over.shape);
}

/** The place of the first maximum or NaN. Without an axis, it counts through all elements. */
export function argmax(input: Tensor, axis?: number, keepDims?: KeepDims): Tensor {
  return placeOf("argmax", input, axis, keepDims);
}

/** The place of the first minimum or NaN. Without an axis, it counts through all elements. */
export function argmin(input: Tensor, axis?: number, keepDims?: KeepDims): Tensor {
  return placeOf("argmin", input, axis, keepDims);
}

export function any(input: Tensor, axes?: Axes, keepDims?: KeepDims): Tensor {
  return sum(input.bool(), axes, keepDims).gt(0);
}

export function all(input: Tensor, axes?: Axes, keepDims?: KeepDims): Tensor {
  return sum(input.logicalNot(), axes, keepDims).eq(0);
}

/** `scaled` is the deviations from the mean times `scale`, a power of two at which their squares fit in float32. */
function deviationsOf(x: Tensor, axes: number[]): { scaled: Tensor; scale: Tensor } {
  const magnitude = mean(x.detach().abs(), axes, true);
  const scale = where(magnitude.gt(2 ** 40), 2 ** -76, where(magnitude.lt(2 ** -36), 2 ** 76, 1));
  const centred = (values: Tensor): Tensor => values.sub(mean(values, axes, true));
  // The second pass takes out the first mean's rounding, so that equal elements have a variance of exactly 0.
  return { scaled: centred(centred(x.mul(scale))), scale };
}

function spread(what: "var" | "std", input: Tensor, axes: Axes, given: Correction = {}, keeps?: boolean): Tensor {
  const options = typeof given === "boolean" ? { unbiased: given } : given;
  checkOptionNames(what, options, ["correction", "unbiased", "keepDims"]);
  const { unbiased = true, correction = Number(checkFlag("unbiased", unbiased)), keepDims = keeps } = options;
  if (!Number.isFinite(correction)) throw new TypeError(`correction must be a number, but is ${correction}`);
  const [x, over] = [input.float(), plan(what, input, axes, keepDims)];
  const degrees = Math.max(over.count - correction, 0);
  const { scaled, scale } = deviationsOf(x, over.axes);
  const meanSquare = sum(scaled.square(), over.axes, true).div(degrees);
  const deviation = root(meanSquare);
  // The slopes are written out, since the tape's would overflow on their way through the scale.
  const slope = (): Tensor =>
    what === "var" ? scaled.div(scale).mul(2 / degrees) : scaled.div(where(deviation.eq(0), 1, deviation.mul(degrees)));
  const result = what === "var" ? meanSquare.div(scale).div(scale) : deviation.div(scale);
  return withGradient(result, [x], (gradient) => [gradient.mul(slope())]).reshape(over.shape);
}

function variance(input: Tensor, axes?: Axes, correction?: Correction, keepDims?: boolean): Tensor {
  return spread("var", input, axes, correction, keepDims);
}

export { variance as var };

export function std(input: Tensor, axes?: Axes, correction?: Correction, keepDims?: boolean): Tensor {
  return spread("std", input, axes, correction, keepDims);
}

/** A square root whose slope at 0 is 0 rather than infinite, as PyTorch's `std` and `norm` have it. */
function root(squares: Tensor): Tensor {
  return withGradient(squares.sqrt(), [squares], (gradient, y) => {
    const isZero = y.eq(0);
    return [where(isZero, 0, gradient.div(where(isZero, 1, y.mul(2))))];
  });
}

/** As in PyTorch, an element or a norm of 0 has a slope of 0. */
function powerOfMagnitude(x: Tensor, exponent: number): Tensor {
  const isZero = x.eq(0);
  return where(isZero, 0 ** exponent, where(isZero, 1, x).pow(exponent));
}

/** The vector norm of order `p`. Default: 2. */
export function norm(input: Tensor, p?: number, axes?: Axes, keepDims?: KeepDims): Tensor {
  const x = input.float();
  if (p === undefined || p === 2) return root(sum(x.square(), axes, keepDims));
  if (p === 1) return sum(x.abs(), axes, keepDims);
  if (p === Number.POSITIVE_INFINITY) return max(x.abs(), axes, keepDims);
  if (p === Number.NEGATIVE_INFINITY) return min(x.abs(), axes, keepDims);
  if (p === 0) return sum(x.ne(0).float(), axes, keepDims);
  if (!Number.isFinite(p)) throw new TypeError(`norm() takes a number as its order, but got ${inspect(p)}`);
  return powerOfMagnitude(sum(powerOfMagnitude(x.abs(), p), axes, keepDims), 1 / p);
}

export function logSumExp(input: Tensor, axes?: Axes, keepDims?: KeepDims): Tensor {
  const [x, over] = [input.float(), plan("logSumExp", input, axes, keepDims)];
  const largest = over.count > 0 ? max(x, over.axes, true) : scalar(0);
  const shift = where(largest.isFinite(), largest, 0);
  const result = sum(x.sub(shift).exp(), over.axes, true).log().add(shift);
  return withGradient(result, [x], (gradient, y) => [gradient.mul(x.sub(y).exp())]).reshape(over.shape);
}

/** CumSum adds in float32, where PyTorch has float64, so a longer axis is summed in blocks. */
const LONGEST_RUNNING_SUM = 2 ** 12;

function runningSumInBlocks(x: Tensor, axis: number): Tensor {
  const length = x.shape[axis]!;
  const block = Math.ceil(Math.sqrt(length));
  const padded = padAxis(x, axis, 0, block * block - length);
  const inside = runningSum(padded.reshape(x.shape.toSpliced(axis, 1, block, block)), axis + 1, false);
  const totals = inside.narrow(axis + 1, -1, 1).narrow(axis, 0, block - 1);
  const before = padAxis(runningSum(totals, axis, false), axis, 1, 0);
  return inside.add(before).reshape(padded.shape).narrow(axis, 0, length);
}

function runningSum(x: Tensor, axis: number, reverse: boolean): Tensor {
  const result = onnxOp("CumSum", [x, scalar(axis, "int32")], x.shape, { reverse: Number(reverse) });
  return withGradient(result, [x], (gradient) => [runningSum(gradient, axis, !reverse)]);
}

export function cumsum(input: Tensor, axis: number): Tensor {
  const [x] = promote([input]);
  const at = axisOf(x, axis, Number(x.shape.length === 0));
  if (x.size <= 1) return x;
  const isLong = x.dtype === "float32" && x.shape[at]! > LONGEST_RUNNING_SUM && !currentTrace().graph.isExported;
  return isLong ? runningSumInBlocks(x, at) : runningSum(x, at, false);
}
