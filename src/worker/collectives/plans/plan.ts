import type { DataType, ReduceOp } from "../../process-group.js";
import { type Call, DATA_TYPES, encodeHeader, REDUCE_OPS } from "../call.js";

// These numbers, and the layout that `encodePlan` writes, are also in native/collectives/stream.h.
export const INPUT: Place = { buffer: 0, offset: 0 };
export const OUTPUT: Place = { buffer: 1, offset: 0 };
export const SCRATCH: Place = { buffer: 2, offset: 0 };
export const SCRATCH_BYTES = 1 << 20;
/** The message opens with the call's header, which the receiver compares with its own. */
export const WITH_HEADER = 1;
/** The target becomes the reduction of the source and the message, rather than a copy of the message. */
export const REDUCE = 2;
/** This reduction is the last, so an average divides now. */
export const DIVIDE = 4;
/** For a step with no peer: the target becomes zeros. */
export const CLEAR = 8;
/** A hint that the target is too large to stay in the cache, and is not read again in this call. */
export const UNCACHED = 16;
/** In place of a peer: the step copies its source to its target, or with REDUCE, reduces it into the target. */
export const SELF = -1;

const MAX_STEPS_AHEAD = 256;

export interface Place {
  buffer: number;
  /** In bytes. */
  offset: number;
}

export interface Transfer {
  peer: number;
  flags: number;
  /** How many steps of the other list must finish before this one starts. */
  after: number;
  bytes: number;
  source: Place;
  target: Place;
}

/** One rank's part in one call. Its sends run in order, and its receives run in order alongside them. */
export interface Plan {
  call: Call;
  reduction: { type: DataType; op: ReduceOp; divisor: number };
  sends: Transfer[];
  receives: Transfer[];
}

export function shift(place: Place, bytes: number): Place {
  return { buffer: place.buffer, offset: place.offset + bytes };
}

/** Cuts `total` bytes into `[offset, bytes]` pieces of at most `size`. */
export function* pieces(total: number, size: number): Generator<[number, number]> {
  for (let offset = 0; offset < total; offset += size) yield [offset, Math.min(size, total - offset)];
}

/** Steps are written as a sequential program. Each is made to wait only for earlier steps that use the same memory. */
export class PlanBuilder {
  readonly plan: Plan;

  constructor(call: Call, worldSize: number) {
    const reduction = { type: call.type, op: call.op ?? "sum", divisor: worldSize };
    this.plan = { call, reduction, sends: [], receives: [] };
  }

  send(peer: number, source: Place, bytes: number, flags = 0): void {
    const { sends, receives } = this.plan;
    // A header vouches for every header that its sender has seen, so it waits for them all.
    const after = flags & WITH_HEADER ? receives.length : lastUse(sends, receives, source, bytes);
    if (bytes > 0 || flags & WITH_HEADER) sends.push({ peer, flags, after, bytes, source, target: source });
  }

  receive(peer: number, target: Place, bytes: number, flags = 0, source: Place = target): void {
    const { sends, receives } = this.plan;
    const after = lastUse(receives, sends, target, bytes);
    if (bytes > 0 || flags & WITH_HEADER) receives.push({ peer, flags, after, bytes, source, target });
  }

  copy(source: Place, target: Place, bytes: number, flags = 0): void {
    this.receive(SELF, target, bytes, flags, source);
  }

  clear(target: Place, bytes: number): void {
    this.copy(target, target, bytes, CLEAR);
  }
}

/** How many of `others` must finish before these bytes are free for the next step of `own`. */
function lastUse(own: Transfer[], others: Transfer[], { buffer, offset }: Place, bytes: number): number {
  // Waiting for much older steps costs nothing, and keeps the search short.
  const alreadyFinished = Math.max(own.at(-1)?.after ?? 0, others.length - MAX_STEPS_AHEAD);
  for (let count = others.length; count > alreadyFinished; count--) {
    const { target, bytes: size } = others[count - 1]!;
    if (target.buffer === buffer && target.offset < offset + bytes && offset < target.offset + size) return count;
  }
  return alreadyFinished;
}

export function encodePlan({ call, reduction, sends, receives }: Plan): Float64Array {
  const numbers = encodeHeader(call);
  numbers.push(DATA_TYPES.indexOf(reduction.type), REDUCE_OPS.indexOf(reduction.op), reduction.divisor);
  numbers.push(sends.length, receives.length);
  for (const { peer, flags, after, bytes, source, target } of [...sends, ...receives]) {
    numbers.push(peer, flags, after, bytes, source.buffer, source.offset, target.buffer, target.offset);
  }
  return new Float64Array(numbers);
}
