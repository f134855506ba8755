// `abs` of integers, and `where` of integers and a plain number, give float32, and programs rely on that. PyTorch gives
// integers, so these results remember theirs, which `int()` and the operations that take indices use instead.
import type { Value } from "../graph/graph.js";
import { makeView } from "../graph/view.js";
import { type Tensor, tensorOf } from "./tensor.js";

const sources = new WeakMap<Value, Value>();

/** `floats` holds the same numbers in the same order. */
export function asWholeFloats(integers: Tensor, floats = integers.float().view.base): Tensor {
  const { base, axes } = integers.view;
  sources.set(floats, base);
  return tensorOf(makeView(floats, axes));
}

export function integersBehind({ view }: Tensor): Tensor | undefined {
  const base = sources.get(view.base);
  return base && tensorOf(makeView(base, view.axes));
}
