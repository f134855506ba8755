// ONNX Runtime wraps a negative index round, and on a GPU it reads whatever lies at one that is too large. So indices
// are checked on the host, which works on every device.
import type { Value } from "../graph/graph.js";
import { makeView, type View, viewOf } from "../graph/view.js";
import { Tensor, tensorOf } from "./tensor.js";
import { currentTrace } from "./trace.js";

export interface IndexRange {
  count: number;
  /** What errors call one index. */
  what: string;
  /** One value outside the range that is allowed too. */
  ignored?: number;
}

function verify(indices: Int32Array, { count, what, ignored }: IndexRange): void {
  for (let at = 0; at < indices.length; at++) {
    const index = indices[at]!;
    if ((index >= 0 && index < count) || index === ignored) continue;
    throw new RangeError(`${what} ${index} is out of range: it must be from 0 to ${count - 1}`);
  }
}

/** For values that cannot hold a negative number, a number that all their elements are below. */
const limits = new WeakMap<Value, number>();

/** @internal Promises that every element is from 0 to `count - 1`, which spares it later checks. */
export function knownBelow(indices: Tensor, count: number): Tensor {
  const { base } = indices.view;
  limits.set(base, Math.min(count, limits.get(base) ?? count));
  return indices;
}

export function checkedView(indices: View, range: IndexRange): View {
  const trace = currentTrace();
  const { base } = indices;
  const position = trace.sources.get(base);
  if ((limits.get(base) ?? Number.POSITIVE_INFINITY) <= range.count) return indices;
  if (base.node.data) verify(base.node.data as Int32Array, range);
  else if (typeof position === "number") trace.checks.push((batch) => verify(batch[position] as Int32Array, range));
  else {
    const passOn = async ([input]: unknown[], [output]: unknown[], { idle }: { idle: boolean }): Promise<void> => {
      // What is computed from a dummy batch means nothing, and may be out of range.
      if (idle) (output as Int32Array).fill(0);
      else {
        verify(input as Int32Array, range);
        (output as Int32Array).set(input as Int32Array);
      }
    };
    const checked = trace.onHost([viewOf(base)], [base], passOn, { local: true, name: "index check" })[0]!.base;
    if (range.ignored === undefined) limits.set(checked, range.count);
    return makeView(checked, indices.axes);
  }
  return indices;
}

/** @internal Gives the same indices, such that a run which uses them fails if one is out of range. */
export function checkIndices(indices: Tensor, count: number, what: string, ignored?: number): Tensor {
  if (!(indices instanceof Tensor) || indices.dtype !== "int32") {
    throw new TypeError(`each ${what} must be an integer, but got ${indices}; pass an Int32Array, or call int()`);
  }
  return tensorOf(checkedView(indices.view, { count, what, ignored }));
}
