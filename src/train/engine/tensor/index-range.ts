// ONNX Runtime wraps a negative index round, and on a GPU it reads whatever lies at one that is too large. So indices
// are checked on the host, which works on every device.
import { assume, boundsOf, isWithin } from "../graph/bounds.js";
import { sizeOf, type Value } from "../graph/graph.js";
import { makeView, type View, viewOf } from "../graph/view.js";
import { currentTrace, type HostCall } from "./trace.js";

export interface IndexRange {
  count: number;
  /** What errors call one index. */
  what: string;
  /** One value outside the range that is allowed too. */
  ignored?: number;
  /** Negative indices count from the end, as in NumPy. */
  wraps?: boolean;
}

function verify(indices: Int32Array, { count, what, ignored, wraps }: IndexRange): void {
  const least = wraps ? -count : 0;
  for (let at = 0; at < indices.length; at++) {
    const index = indices[at]!;
    if ((index >= least && index < count) || index === ignored) continue;
    throw new RangeError(`${what} ${index} is out of range: it must be from ${least} to ${count - 1}`);
  }
}

/** Promises that every element is from 0 to `count - 1`, which spares it later checks. */
export function markBelow({ base }: View, count: number): void {
  assume(base, { low: 0, high: count - 1 });
}

function checkedOnHost(indices: Value, range: IndexRange): Value {
  const passOn: HostCall = async ([input], [output], { isDummy }) => {
    // What is computed from a dummy batch means nothing, and may be out of range.
    if (isDummy) return void (output as Int32Array).fill(0);
    verify(input as Int32Array, range);
    (output as Int32Array).set(input as Int32Array);
  };
  const [checked] = currentTrace().onHost([viewOf(indices)], [indices], passOn, { local: true, name: "index check" });
  if (range.ignored === undefined && !range.wraps) markBelow(checked!, range.count);
  return checked!.base;
}

/** The results of earlier checks on the host, by their ranges. */
const checkedBefore = new WeakMap<Value, Map<string, Value>>();

export function checkedView(indices: View, range: IndexRange): View {
  const trace = currentTrace();
  const { base } = indices;
  const position = trace.sources.get(base);
  if (sizeOf(indices.shape) === 0 || isWithin(boundsOf(base), { low: 0, high: range.count - 1 })) return indices;
  if (base.node.data) verify(base.node.data as Int32Array, range);
  else if (typeof position === "number") trace.checks.push((batch) => verify(batch[position] as Int32Array, range));
  else if (!trace.graph.isExported) {
    const [results, key] = [
      checkedBefore.get(base) ?? new Map<string, Value>(),
      `${range.count} ${range.ignored} ${range.wraps}`,
    ];
    checkedBefore.set(base, results.set(key, results.get(key) ?? checkedOnHost(base, range)));
    return makeView(results.get(key)!, indices.axes);
  }
  return indices;
}
