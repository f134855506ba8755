// The only place where jax-js traces: one small function at a time, straight into our graph. Users' tensors are
// therefore never jax-js arrays, and are not consumed by use.
import { type Array as JaxArray, makeJaxpr, vjp } from "@jax-js/jax";
import { describeType, type ValueType } from "../graph/graph.js";
import { makeView, type View } from "../graph/view.js";
import { pointwise } from "../lower/elementwise.js";
import { lowerJaxpr, type Traced } from "../lower/jaxpr.js";
import { checkedView } from "./index-range.js";
import { currentTrace, type Trace } from "./trace.js";

export type JaxFunction = (...arrays: JaxArray[]) => JaxArray;

/** A class, because jax-js would take a plain object for a tree of arrays. */
class AbstractArray {
  readonly weakType = false;
  readonly shape: number[];
  readonly dtype: string;

  constructor({ shape, dtype }: ValueType) {
    this.shape = [...shape];
    this.dtype = dtype;
  }
}

/** jax-js's einsum calls `map` on the result of `matchAll`, which has it only from Node 22 on. */
function withMatchIteratorMap<T>(body: () => T): T {
  const prototype = Object.getPrototypeOf("".matchAll(/./g));
  if (prototype.map) return body();
  prototype.map = function (this: Iterable<unknown>, change: (match: unknown) => unknown): unknown[] {
    return Array.from(this, change);
  };
  try {
    return body();
  } finally {
    delete prototype.map;
  }
}

/** Checks indices, and counts the negative ones, which NumPy takes from the end, from the start. */
function fromTheStart(indices: View, count: number): View {
  const { graph } = currentTrace();
  const { base, axes } = checkedView(indices, { count, what: "index", wraps: true });
  if (base.node.data?.every((index) => index >= 0)) return indices;
  const isNegative = pointwise(graph, "Less", [base, graph.scalar(0, "int32")], undefined, "bool");
  const offsets = pointwise(graph, "Mul", [graph.cast(isNegative, "int32"), graph.scalar(count, "int32")]);
  return makeView(pointwise(graph, "Add", [base, offsets]), axes);
}

const tracedBefore = new WeakMap<Trace, Map<JaxFunction, Map<string, Traced>>>();

/** Lowers `body`, which is traced once for each owner, variant and list of types. */
function lower(
  owner: JaxFunction,
  variant: string,
  body: (...arrays: JaxArray[]) => JaxArray[],
  inputs: readonly View[],
): View[] {
  const trace = currentTrace();
  const byOwner = tracedBefore.get(trace) ?? new Map<JaxFunction, Map<string, Traced>>();
  const byKey = byOwner.get(owner) ?? new Map<string, Traced>();
  tracedBefore.set(trace, byOwner.set(owner, byKey));
  const key = `${variant} ${inputs.map(describeType)}`;
  if (!byKey.has(key)) {
    const arrays = inputs.map((view) => new AbstractArray(view)) as never[];
    const { jaxpr, consts } = withMatchIteratorMap(() => makeJaxpr(body)(...arrays).jaxpr);
    byKey.set(key, { jaxpr: jaxpr.flatten().simplify(), consts: consts as JaxArray[] });
  }
  return lowerJaxpr(trace.graph, byKey.get(key)!, inputs, fromTheStart);
}

/** jax-js 0.1.25 leaves an entry on its stack of traces for each `vjp`, which would keep every graph alive. */
function popLeakedTrace(array: JaxArray): void {
  (array as unknown as { _trace: { main: Disposable } })._trace.main[Symbol.dispose]();
}

/** Maps a gradient of `fn`'s result, and `fn`'s inputs, to the gradients of the `wanted` inputs. */
function derivativeOf(fn: JaxFunction, wanted: readonly boolean[]): (...arrays: JaxArray[]) => JaxArray[] {
  return (cotangent, ...arrays) => {
    const ofWanted: JaxFunction = (...varied) =>
      fn(...arrays.map((array, at) => (wanted[at] ? varied.shift()! : array)));
    const [, pull] = vjp(
      ofWanted,
      arrays.filter((_, at) => wanted[at]),
    );
    popLeakedTrace(cotangent!);
    return pull(cotangent!) as JaxArray[];
  };
}

/** Records that `result` is `fn` of `inputs`. Its gradients are recorded in turn, for higher derivatives. */
function differentiable(result: View, fn: JaxFunction, inputs: readonly View[]): View {
  return currentTrace().withDerivative(result, inputs, (gradient, wanted) => {
    const derivative = derivativeOf(fn, wanted);
    const operands = [gradient, ...inputs];
    const gradients = lower(fn, `gradient ${wanted}`, derivative, operands).map((view, at) =>
      differentiable(view, (...arrays) => derivative(...arrays)[at]!, operands),
    );
    return wanted.map((isWanted) => (isWanted ? gradients.shift() : undefined));
  });
}

/** Computes `fn` in the current trace, with jax-js's derivative of it. */
export function applyJax(fn: JaxFunction, inputs: readonly View[]): View {
  return differentiable(lower(fn, "value", (...arrays) => [fn(...arrays)], inputs)[0]!, fn, inputs);
}
