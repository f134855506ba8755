// What is known of a graph's integers before it runs. It spares most programs the checks of indices and of overflow.
import { type Node, sizeOf, type Value } from "./graph.js";

/** No element is below `low` or above `high`. */
export interface Bounds {
  readonly low: number;
  readonly high: number;
}

export const INT32: Bounds = { low: -(2 ** 31), high: 2 ** 31 - 1 };

export function isWithin(inner: Bounds | undefined, outer: Bounds): boolean {
  return inner !== undefined && inner.low >= outer.low && inner.high <= outer.high;
}

export function checkInt32(values: ArrayLike<number | bigint>): void {
  for (let at = 0; at < values.length; at++) {
    const value = values[at]!;
    if (value >= INT32.low && value <= INT32.high) continue;
    throw new RangeError(`${value} does not fit in int32, which is what integer tensors hold`);
  }
}

function around(numbers: Iterable<number>): Bounds {
  let [low, high] = [Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY];
  for (const number of numbers) [low, high] = [Math.min(low, number), Math.max(high, number)];
  return { low, high };
}

const union = (all: readonly Bounds[]): Bounds => around(all.flatMap(({ low, high }) => [low, high]));
const plus = (a: Bounds, b: Bounds): Bounds => ({ low: a.low + b.low, high: a.high + b.high });
const negated = ({ low, high }: Bounds): Bounds => ({ low: -high, high: -low });
const times = (a: Bounds, b: Bounds): Bounds =>
  around([a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high]);
const magnitude = ({ low, high }: Bounds): number => Math.max(-low, high);
/** Any sum of at most `count` such numbers. */
const sums = (terms: Bounds, count: number): Bounds => times(terms, { low: 0, high: count });

/** Gives the bounds of an operator's exact result. `of` gives those of one of its inputs. */
type Rule = (of: (input: number) => Bounds, node: Node) => Bounds;

const PICKING = "Reshape Transpose Slice Expand Gather GatherElements ReduceMax ReduceMin Identity barrier".split(" ");
const RULES: Record<string, Rule> = {
  ...Object.fromEntries(PICKING.map((op): [string, Rule] => [op, (of) => of(0)])),
  Concat: (of, { inputs }) => union(inputs.map((_, at) => of(at))),
  Where: (of) => union([of(1), of(2)]),
  Max: (of) => ({ low: Math.max(of(0).low, of(1).low), high: Math.max(of(0).high, of(1).high) }),
  Min: (of) => ({ low: Math.min(of(0).low, of(1).low), high: Math.min(of(0).high, of(1).high) }),
  Neg: (of) => negated(of(0)),
  Abs: (of) => ({ low: 0, high: magnitude(of(0)) }),
  Add: (of) => plus(of(0), of(1)),
  Sub: (of) => plus(of(0), negated(of(1))),
  Mul: (of) => times(of(0), of(1)),
  Div: (of) => times(of(0), { low: of(1).low < 0 ? -1 : 0, high: 1 }),
  Mod: (of) => ({ low: of(0).low < 0 ? 1 - magnitude(of(1)) : 0, high: magnitude(of(1)) - 1 }),
  ReduceSum: (of, { inputs, outputs }) => sums(of(0), sizeOf(inputs[0]!.shape) / sizeOf(outputs[0]!.shape)),
  CumSum: (of, { inputs }) => sums(of(0), inputs[0]!.shape[of(1).low]!),
  MatMul: (of, { inputs }) => sums(times(of(0), of(1)), inputs[0]!.shape.at(-1)!),
  ScatterElements: (of, { inputs }) => plus(of(0), sums(of(2), sizeOf(inputs[2]!.shape))),
  Cast: (of) => around([of(0).low, of(0).high].map(Math.trunc)),
};

/** It is within no range. */
const UNKNOWN: Bounds = { low: Number.NaN, high: Number.NaN };

function derive({ dtype, node }: Value): Bounds {
  if (dtype === "bool") return { low: 0, high: 1 };
  if (node.data && dtype !== "int64") return around(node.data as Iterable<number>);
  if (dtype !== "int32") return UNKNOWN;
  let isKnown = true;
  const of = (input: number): Bounds => {
    const bounds = boundsOf(node.inputs[input]!);
    isKnown &&= bounds !== undefined;
    return bounds ?? UNKNOWN;
  };
  const exact = RULES[node.op]?.(of, node) ?? INT32;
  return isKnown ? exact : UNKNOWN;
}

const known = new WeakMap<Value, Bounds>();

/** Undefined if the value, or one that it is made from, may have overflowed int32. */
export function boundsOf(value: Value): Bounds | undefined {
  const bounds = known.get(value) ?? derive(value);
  known.set(value, bounds);
  return isWithin(bounds, INT32) ? bounds : undefined;
}

/** Promises that a run fails unless the value's elements are within `bounds`. */
export function assume(value: Value, bounds: Bounds): void {
  const { low, high } = boundsOf(value) ?? INT32;
  known.set(value, { low: Math.max(low, bounds.low), high: Math.min(high, bounds.high) });
}
