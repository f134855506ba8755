import { inspect } from "node:util";
import { checkOptionNames } from "../../common/arguments.js";
import type { WaitOptions } from "../../common/deadline.js";
import type { DataType, ReduceOp, ReduceOptions, Values } from "../process-group.js";
import { overlap, useOf } from "./arrays-in-use.js";
import { type Call, type Operation, REDUCE_OPS } from "./call.js";

const ARRAYS = { Float32Array, Float64Array, Uint16Array, Int32Array, BigInt64Array, Uint8Array };

const TYPES_BY_ARRAY = new Map<unknown, readonly DataType[]>([
  ["Float32Array", ["float32"]],
  ["Float64Array", ["float64"]],
  ["Uint16Array", ["float16", "bfloat16"]],
  ["Int32Array", ["int32"]],
  ["BigInt64Array", ["int64"]],
  ["Uint8Array", ["uint8"]],
]);

function show(value: unknown): string {
  return typeof value === "object" && value ? (value.constructor?.name ?? "an object") : inspect(value);
}

function typeOf(operation: Operation, values: Values, dtype: DataType | undefined, reduces: boolean): DataType {
  const types = ArrayBuffer.isView(values) ? TYPES_BY_ARRAY.get(values[Symbol.toStringTag]) : undefined;
  if (!types) throw new TypeError(`${operation} takes one of ${Object.keys(ARRAYS).join(", ")}, not ${show(values)}`);
  if (dtype === undefined ? !reduces || types.length === 1 : types.includes(dtype)) return dtype ?? types[0]!;
  const allowed = types.map((type) => `"${type}"`).join(" or ");
  throw new TypeError(`${operation} on a ${values[Symbol.toStringTag]} needs dtype ${allowed}, not ${show(dtype)}`);
}

function checkOp(operation: Operation, op: ReduceOp = "sum"): ReduceOp {
  if (REDUCE_OPS.includes(op)) return op;
  throw new TypeError(`${operation} has no op ${show(op)}; choose from ${REDUCE_OPS.join(", ")}`);
}

export function checkRank(role: string, rank: number, worldSize: number): number {
  if (Number.isInteger(rank) && rank >= 0 && rank < worldSize) return rank + 0;
  throw new RangeError(`${role} must be a rank of this group, from 0 to ${worldSize - 1}, not ${show(rank)}`);
}

export function checkWaitOptions(options: WaitOptions | undefined): void {
  if (options === undefined) return;
  if (typeof options !== "object" || options === null) {
    throw new TypeError(`options go in an object, such as { op: "sum" } or { root: 0 }, not ${show(options)}`);
  }
  const { timeoutMs, signal } = options;
  if (timeoutMs !== undefined && !(typeof timeoutMs === "number" && timeoutMs > 0)) {
    throw new RangeError(`timeoutMs must be a number above 0, not ${show(timeoutMs)}`);
  }
  if (signal !== undefined && typeof signal?.addEventListener !== "function") {
    throw new TypeError(`signal must be an AbortSignal, not ${show(signal)}`);
  }
}

const COMMON_OPTIONS = ["op", "root", "dtype", "timeoutMs", "signal"];
const OPTION_NAMES: Partial<Record<Operation, string[]>> = {
  scatter: ["source", ...COMMON_OPTIONS],
  allGather: ["output", ...COMMON_OPTIONS],
  reduceScatter: ["output", ...COMMON_OPTIONS],
};

/** One object of common options may serve several calls, so those are never refused. */
export function checkCallOptions(operation: Operation, options: WaitOptions | undefined): void {
  checkWaitOptions(options);
  if (options)
    checkOptionNames<Record<string, unknown>>(operation, options as never, OPTION_NAMES[operation] ?? COMMON_OPTIONS);
}

/** Checks a call's arguments, and states them in the form that ranks compare. */
export function callOf(operation: Operation, values: Values, options: ReduceOptions | undefined, root?: number): Call {
  checkCallOptions(operation, options);
  const reduces = operation === "allReduce" || operation === "reduce" || operation === "reduceScatter";
  const type = typeOf(operation, values, options?.dtype, reduces);
  return { operation, length: values.length, type, op: reduces ? checkOp(operation, options?.op) : undefined, root };
}

export function checkMembers(ranks: readonly number[], worldSize: number): void {
  if (!Array.isArray(ranks) || ranks.length === 0) throw new TypeError("subgroup needs an array of one or more ranks");
  for (const rank of ranks) checkRank("each member of a subgroup", rank, worldSize);
  if (new Set(ranks).size < ranks.length) throw new RangeError(`subgroup got a rank twice in [${ranks.join(", ")}]`);
}

function checkAlike(demand: string, array: Values | undefined, values: Values, length: number): Values {
  const kind = values[Symbol.toStringTag];
  if (ArrayBuffer.isView(array) && array[Symbol.toStringTag] === kind && array.length === length) return array;
  const got = ArrayBuffer.isView(array) ? `a ${show(array)} of ${array.length}` : show(array);
  throw new TypeError(`${demand} a ${kind} of ${length} values, not ${got}`);
}

export function checkSource(source: Values | undefined, values: Values, worldSize: number): Values {
  return checkAlike("the root of a scatter must pass { source },", source, values, values.length * worldSize);
}

/** The shorter of the two arrays may be this rank's own part of the longer. They may overlap in no other way. */
export function checkOutput(operation: Operation, output: Values, values: Values, length: number, rank: number): void {
  checkAlike(`the output of ${operation} must be`, output, values, length);
  const [part, whole] = output.length < values.length ? [output, values] : [values, output];
  const isOwnPart = part.byteOffset === whole.byteOffset + rank * part.byteLength;
  if (isOwnPart || !overlap(useOf(part, true), useOf(whole, true))) return;
  throw new RangeError(`the arrays of ${operation} overlap; in place, the shorter must be part ${rank} of the longer`);
}

export function newArrayLike<T extends Values>(values: T, length: number): T {
  return (Buffer.isBuffer(values) ? Buffer.alloc(length) : new ARRAYS[values[Symbol.toStringTag]](length)) as T;
}

export function copyOf<T extends Values>(values: T): T {
  const copy = newArrayLike(values, values.length);
  if (values.byteLength > 0) (copy as Float32Array).set(values as Float32Array);
  return copy;
}
