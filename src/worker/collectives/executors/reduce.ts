// Element-wise reductions, giving the same bits as native/collectives/reduce.c.

import { fromBfloat16, fromFloat16, toBfloat16, toFloat16 } from "../../half-precision.js";
import type { ReduceOp } from "../../process-group.js";
import type { Plan } from "../plans/plan.js";

type Combine<T> = (a: T, b: T, divisor: number) => T;

const FLOAT64: Record<ReduceOp, Combine<number>> = {
  sum: (a, b) => a + b,
  avg: (a, b, divisor) => (a + b) / divisor,
  min: (a, b) => Math.min(a, b),
  max: (a, b) => Math.max(a, b),
  product: (a, b) => a * b,
};
const FLOAT32: typeof FLOAT64 = { ...FLOAT64, avg: (a, b, divisor) => Math.fround(a + b) / divisor };
const INT32: typeof FLOAT64 = {
  ...FLOAT64,
  avg: (a, b, divisor) => ((a + b) | 0) / divisor,
  product: (a, b) => Math.imul(a, b),
};
const UINT8: typeof FLOAT64 = { ...FLOAT64, avg: (a, b, divisor) => ((a + b) & 0xff) / divisor };
const INT64: Record<ReduceOp, Combine<bigint>> = {
  sum: (a, b) => a + b,
  avg: (a, b, divisor) => BigInt.asIntN(64, a + b) / BigInt(divisor),
  min: (a, b) => (a - b < 0n ? a : b),
  max: (a, b) => (a - b > 0n ? a : b),
  product: (a, b) => a * b,
};

interface ArrayType<A> {
  BYTES_PER_ELEMENT: number;
  new (buffer: ArrayBufferLike, byteOffset: number, length: number): A;
}

type Elements<T> = { [index: number]: T; length: number };

/** Every NaN becomes the same NaN, so that the order of the operands cannot show in the result's bits. */
function tidy(value: number): number {
  return Number.isNaN(value) ? Number.NaN : value;
}

/** Gradients take this path. Unrolled, with one check for NaN at the end, it runs twice as fast. */
function addFloat32(target: Float32Array, local: Float32Array, incoming: Float32Array, divisor: number): void {
  const { length } = target;
  let total = 0;
  let i = 0;
  for (; i + 4 <= length; i += 4) {
    const a = local[i]! + incoming[i]!;
    const b = local[i + 1]! + incoming[i + 1]!;
    const c = local[i + 2]! + incoming[i + 2]!;
    const d = local[i + 3]! + incoming[i + 3]!;
    target[i] = a;
    target[i + 1] = b;
    target[i + 2] = c;
    target[i + 3] = d;
    total += a + b + (c + d);
  }
  for (; i < length; i++) target[i] = tidy(local[i]! + incoming[i]!);
  if (divisor !== 1) for (i = 0; i < length; i++) target[i]! /= divisor;
  if (Number.isNaN(total)) for (i = 0; i < length; i++) if (Number.isNaN(target[i])) target[i] = Number.NaN;
}

/** `target` may be `local`. An `avg` adds, then divides. */
export function reduceInto(
  { type, op, divisor }: Plan["reduction"],
  target: Uint8Array,
  local: Uint8Array,
  incoming: Uint8Array,
): void {
  const viewAs = <A>(Type: ArrayType<A>): [A, A, A] =>
    [target, local, incoming].map(
      ({ buffer, byteOffset }) => new Type(buffer, byteOffset, target.length / Type.BYTES_PER_ELEMENT),
    ) as [A, A, A];
  const each = <T>(Type: ArrayType<Elements<T>>, combine: Combine<T>): void => {
    const [result, a, b] = viewAs(Type);
    for (let i = 0; i < result.length; i++) result[i] = combine(a[i]!, b[i]!, divisor);
  };
  const float32 = FLOAT32[op];
  if (type === "float32" && (op === "sum" || op === "avg")) {
    addFloat32(...viewAs<Float32Array>(Float32Array), op === "avg" ? divisor : 1);
  } else if (type === "float32") each<number>(Float32Array, (a, b) => tidy(float32(a, b, divisor)));
  else if (type === "float64") each<number>(Float64Array, (a, b) => tidy(FLOAT64[op](a, b, divisor)));
  else if (type === "int32") each(Int32Array, INT32[op]);
  else if (type === "int64") each(BigInt64Array, INT64[op]);
  else if (type === "uint8") each(Uint8Array, UINT8[op]);
  else {
    const [load, store] = type === "float16" ? [fromFloat16, toFloat16] : [fromBfloat16, toBfloat16];
    each<number>(Uint16Array, (a, b) => store(float32(load(a), load(b), divisor)));
  }
}
