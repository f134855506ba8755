import { checkedView, markBelow } from "./index-range.js";
import { Tensor, tensorOf } from "./tensor.js";
import { integersBehind } from "./whole-floats.js";

/** Promises that every element is from 0 to `count - 1`, which spares it later checks. */
export function knownBelow(indices: Tensor, count: number): Tensor {
  markBelow(indices.view, count);
  return indices;
}

/** Gives the same indices, such that a run which uses them fails if one is out of range. */
export function checkIndices(given: Tensor, count: number, what: string, ignored?: number): Tensor {
  const indices = given instanceof Tensor ? (integersBehind(given) ?? given) : given;
  if (!(indices instanceof Tensor) || indices.dtype !== "int32") {
    throw new TypeError(`each ${what} must be an integer, but got ${indices}; pass an Int32Array, or call int()`);
  }
  return tensorOf(checkedView(indices.view, { count, what, ignored }));
}
