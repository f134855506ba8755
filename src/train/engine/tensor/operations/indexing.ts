import { checkOptionNames, wholeNumber } from "../../../../common/arguments.js";
import { type Shape, sameShape, sizeOf } from "../../graph/graph.js";
import { dense, viewOf } from "../../graph/view.js";
import { scatterAlong } from "../../lower/indexing.js";
import { axisOf } from "../axes.js";
import { where } from "../creation.js";
import { checkIndices, knownBelow } from "../index-checks.js";
import { padAxis } from "../layout.js";
import { checkFlag, promote } from "../operands.js";
import { checkTensor, onnxOp, scalar, type Tensor, tensorOf, withGradient } from "../tensor.js";
import { currentTrace } from "../trace.js";
import { warnOnce } from "../warn-once.js";

const FLOAT32_MAX = 3.4028234663852886e38;

/** As in PyTorch, indexing takes a tensor of no axes for a vector of one element. */
const isScalar = (x: Tensor): boolean => checkTensor(x).shape.length === 0;
const withAnAxis = (x: Tensor): Tensor => (isScalar(x) ? x.reshape([1]) : x);

function soleIndex(what: string, indices: Tensor): Tensor {
  if (checkTensor(indices).size === 1) return indices.reshape([]);
  throw new RangeError(`${what}() of a tensor with no axes takes one index, but got ${indices}`);
}

function checked(what: string, input: Tensor, axis: number, indices: Tensor): Tensor {
  return checkIndices(indices, input.shape[axis]!, `${what} index`);
}

function take(x: Tensor, axis: number, indices: Tensor): Tensor {
  const shape = x.shape.toSpliced(axis, 1, ...indices.shape);
  if (sizeOf(shape) === 0) return scalar(0, x.dtype).expand(shape);
  return withGradient(onnxOp("Gather", [x, indices], shape, { axis }), [x], (gradient) => [
    putBack(gradient, axis, indices, x.shape),
  ]);
}

/** The reverse of `take`: entries that share an index are added up. */
function putBack(entries: Tensor, axis: number, indices: Tensor, shape: Shape): Tensor {
  if (entries.size === 0) return scalar(0, entries.dtype).expand(shape);
  const result = scatterAlong(currentTrace().graph, entries.view, axis, indices.view, shape);
  return withGradient(result, [entries], (gradient) => [take(gradient, axis, indices)]);
}

/** Replaces an axis with the entries that `indices` picks from it. The indices may have any shape. */
export function indexSelect(input: Tensor, axis: number, indices: Tensor): Tensor {
  if (isScalar(input)) return indexSelect(withAnAxis(input), axis, soleIndex("indexSelect", indices));
  const at = axisOf(input, axis);
  return take(input, at, checked("indexSelect", input, at, indices));
}

/** Adds each entry of `source` along an axis to the entry that its index names. */
export function indexAdd(input: Tensor, axis: number, indices: Tensor, source: Tensor): Tensor {
  if (isScalar(input)) return indexAdd(withAnAxis(input), axis, soleIndex("indexAdd", indices), source).reshape([]);
  const at = axisOf(input, axis);
  const safe = checked("indexAdd", input, at, indices);
  const [x, entries] = promote([input, checkTensor(source)]);
  if (!sameShape(entries.shape, x.shape.toSpliced(at, 1, ...safe.shape))) {
    throw new RangeError(`indexAdd() cannot add ${source} to axis ${axis} of ${input} at ${indices}`);
  }
  return x.add(putBack(entries, at, safe, x.shape));
}

/** `x` and `indices` differ in shape only along `axis`. */
function takeElements(x: Tensor, axis: number, indices: Tensor): Tensor {
  if (indices.size === 0) return scalar(0, x.dtype).expand(indices.shape);
  return withGradient(onnxOp("GatherElements", [x, indices], indices.shape, { axis }), [x], (gradient) => [
    addElements(scalar(0).expand(x.shape), axis, indices, gradient),
  ]);
}

function addElements(x: Tensor, axis: number, indices: Tensor, elements: Tensor): Tensor {
  if (indices.size === 0) return x;
  const result = onnxOp("ScatterElements", [x, indices, elements], x.shape, { axis, reduction: "add" });
  return withGradient(result, [x, elements], (gradient) => [gradient, takeElements(gradient, axis, indices)]);
}

/** The corner of `x` that is as large as `indices`, in every axis but `except`. */
function corner(what: string, x: Tensor, indices: Tensor, except?: number): Tensor {
  const fits = (length: number, axis: number): boolean => axis === except || length <= x.shape[axis]!;
  if (indices.shape.length !== x.shape.length || !indices.shape.every(fits)) {
    throw new RangeError(`the indices of ${what}(), ${indices}, must have as many axes as ${x}, and fit in it`);
  }
  return indices.shape.reduce((part, length, axis) => (axis === except ? part : part.narrow(axis, 0, length)), x);
}

/** For each of `indices`, the element at its own place, except that the index gives the place along `axis`. */
export function gather(input: Tensor, axis: number, indices: Tensor): Tensor {
  if (isScalar(input)) return gather(withAnAxis(input), axis, indices);
  if (isScalar(indices) && input.shape.length === 1) return gather(input, axis, withAnAxis(indices)).reshape([]);
  const at = axisOf(input, axis);
  const safe = checked("gather", input, at, indices);
  if (safe.shape.some((length, each) => length === 1 && each !== at && input.shape[each]! > 1)) {
    warnOnce(
      "gather() was given indices with an axis of length 1 where its input is longer. As in PyTorch, it reads only " +
        "the input's first entry there; version 0.1 stretched the indices. expand() them, or narrow() the input.",
    );
  }
  const stretched = input.shape.map((length, each) => (length === 1 && each !== at ? (safe.shape[each] ?? 1) : length));
  return takeElements(corner("gather", input.expand(stretched), safe, at), at, safe);
}

/** The reverse of `gather`: adds each element of `source` at the place that its index gives along `axis`. */
export function scatterAdd(input: Tensor, axis: number, indices: Tensor, source: Tensor): Tensor {
  if (input.shape.length <= 1 && [input, indices, source].some(isScalar)) {
    return scatterAdd(withAnAxis(input), axis, withAnAxis(indices), withAnAxis(source)).reshape(input.shape);
  }
  const at = axisOf(input, axis);
  const safe = checked("scatterAdd", input, at, indices);
  const [x, elements] = promote([input, checkTensor(source)]);
  const { shape } = corner("scatterAdd", x, safe, at);
  const sums = addElements(scalar(0, x.dtype).expand(shape), at, safe, corner("scatterAdd", elements, safe));
  return x.add(shape.reduce((part, length, each) => padAxis(part, each, 0, x.shape[each]! - length), sums));
}

/** As PyTorch's named tuple, it can be taken apart by position or by name. */
type Ranking = [values: Tensor, indices: Tensor] & { values: Tensor; indices: Tensor };

interface Order {
  largest?: boolean;
  /** False allows any order, so it changes nothing. */
  sorted?: boolean;
}

function ranking(values: Tensor, indices: Tensor): Ranking {
  return Object.assign([values, indices] as [Tensor, Tensor], { values, indices });
}

/** The `k` largest elements along an axis (default: the last), in order, and their indices. */
export function topK(input: Tensor, k: number, axis?: number, given?: boolean | Order, sorted?: boolean): Ranking {
  if (isScalar(input) && k === 1) {
    const [values, indices] = topK(withAnAxis(input), k, axis, given, sorted);
    return ranking(values.reshape([]), indices.reshape([]));
  }
  if (isScalar(input)) throw new RangeError(`k must be 1 for ${input}, which has no axes, but is ${k}`);
  const options = typeof given === "object" ? given : { largest: given };
  checkOptionNames("topK", options, ["largest", "sorted"]);
  checkFlag("sorted", options.sorted ?? sorted);
  const largest = checkFlag("largest", options.largest) ?? true;
  const at = axisOf(input, axis ?? -1);
  const count = input.shape[at]!;
  const shape = input.shape.with(at, wholeNumber(`k, for axis ${at} of ${input},`, k, 0, count));
  if (sizeOf(shape) === 0) return ranking(scalar(0, input.dtype).expand(shape), scalar(0, "int32").expand(shape));

  const { graph } = currentTrace();
  const [x] = promote([input.detach()]);
  // PyTorch ranks NaN above everything, while TopK loses its order at one.
  const keys = x.dtype === "float32" ? where(x.isNaN(), Number.POSITIVE_INFINITY, x.minimum(FLOAT32_MAX)) : x;
  const types = [x.dtype, "int64" as const].map((dtype) => ({ shape, dtype }));
  const attributes = { axis: at, largest: Number(largest) };
  const [, places] = graph.multiOp("TopK", [dense(graph, keys.view), graph.integers([k])], types, attributes);
  const indices = knownBelow(tensorOf(viewOf(graph.cast(places!, "int32"))), count);
  return ranking(takeElements(input, at, indices), indices);
}
