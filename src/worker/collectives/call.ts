import { bytesPerElement } from "../element-types.js";
import type { DataType, ReduceOp } from "../process-group.js";

// Places in these lists go on the wire. The last two are also in native/collectives/reduce.h.
export const OPERATIONS = [
  "allReduce",
  "reduce",
  "reduceScatter",
  "broadcast",
  "allGather",
  "gather",
  "scatter",
  "allToAll",
  "barrier",
  "broadcastObject",
  "gatherObject",
  "allGatherObject",
  "subgroup",
  "send",
  "recv",
] as const;
export const DATA_TYPES: readonly DataType[] = ["float32", "float64", "float16", "bfloat16", "int32", "int64", "uint8"];
export const REDUCE_OPS: readonly ReduceOp[] = ["sum", "avg", "min", "max", "product"];

export type Operation = (typeof OPERATIONS)[number];

/** Everything about a call on which the ranks must agree. */
export interface Call {
  operation: Operation;
  length: number;
  type: DataType;
  op: ReduceOp | undefined;
  root: number | undefined;
}

export const HEADER_BYTES = 32;

export function bytesOf(call: Call): number {
  return call.length * bytesPerElement(call.type);
}

export function isSameCall(a: Call, b: Call): boolean {
  return (
    a.length === b.length && a.operation === b.operation && a.type === b.type && a.op === b.op && a.root === b.root
  );
}

/** The four float64 values that open a call's first messages. A `recv` expects the header of the matching `send`. */
export function encodeHeader({ operation, length, type, op, root }: Call): number[] {
  const typeAndOp = DATA_TYPES.indexOf(type) * 8 + (op ? REDUCE_OPS.indexOf(op) + 1 : 0);
  return [OPERATIONS.indexOf(operation === "recv" ? "send" : operation), length, typeAndOp, root ?? -1];
}

export function decodeHeader(header: Iterable<number>): Call {
  const [operation = 0, length = 0, typeAndOp = 0, root = -1] = header;
  return {
    operation: OPERATIONS[operation]!,
    length,
    type: DATA_TYPES[typeAndOp >> 3]!,
    op: REDUCE_OPS[(typeAndOp & 7) - 1],
    root: root < 0 ? undefined : root,
  };
}

export function describeCall({ operation, length, type, op, root }: Call): string {
  const settings = [op && `op ${op}`, root !== undefined && `root ${root}`].filter(Boolean).join(", ");
  const takesArray = !/^(barrier|subgroup|.*Object)$/.test(operation);
  return `${operation}${takesArray ? ` with ${length} ${type} values` : ""}${settings && ` (${settings})`}`;
}

/** What to tell users whose ranks made these two different calls. */
export function adviseOnMismatch(ours: Call, theirs: Call): string {
  if (ours.operation === "recv") return "recv needs an array of the length and type that was sent";
  if (ours.operation !== theirs.operation) return "every rank must make the same calls in the same order";
  const differing = (["length", "type", "op", "root"] as const).filter((field) => ours[field] !== theirs[field]);
  return `every rank must pass the same ${differing.join(" and ")}`;
}
