import type { WaitOptions } from "../common/deadline.js";
import type { Store } from "../store/index.js";
import type { ArrayOf, TypesAmong } from "./element-types.js";

/** Calls work on these in place. A Uint16Array holds float16 or bfloat16 bits: `dtype` says which. */
export type Values = ArrayOf<DataType>;
export type DataType = TypesAmong<"float32" | "float64" | "float16" | "bfloat16" | "int32" | "int64" | "uint8">;
/** Integers wrap around, and their `avg` rounds towards zero. */
export type ReduceOp = "sum" | "avg" | "min" | "max" | "product";

/** A call that times out or is aborted ends the whole group, since its peers are left in mid-exchange. */
export interface CallOptions extends WaitOptions {
  /** Needed to reduce a Uint16Array. Other arrays name their own type. */
  dtype?: DataType;
}

export interface ReduceOptions extends CallOptions {
  /** Default: `sum`. */
  op?: ReduceOp;
}

export interface RootOptions extends CallOptions {
  /** A rank of this group. Default: 0. */
  root?: number;
}

export interface OutputOption<T extends Values> {
  /** Filled and given back in place of a new array. For a call in place, the shorter array is this rank's part of the longer. */
  output?: T;
}

/**
 * Ranks that exchange typed arrays. Every member makes the same calls in the same order. A call starts at once, goes
 * on while this thread is busy, and completes after the group's earlier calls. Leave its arrays alone until it has
 * settled; after that nothing touches them, even if it rejected.
 */
export interface ProcessGroup {
  /** From 0 to `worldSize - 1`. In a subgroup, both count its members only. */
  readonly rank: number;
  readonly worldSize: number;
  /** This process's place among the job's ranks on its node. */
  readonly localRank: number;
  readonly localWorldSize: number;
  /** Rises each time the job restarts or changes size. */
  readonly generation: number;
  /** The job's key-value store, seen through a prefix that lasts as long as the generation. */
  readonly store: Store;
  /** Bytes of array data that this rank has sent to others in this group's completed calls. */
  readonly bytesSent: number;

  /** Replaces `values` with their reduction over all ranks, bit for bit the same on each. */
  allReduce(values: Values, options?: ReduceOptions): Promise<void>;
  /** As `allReduce`, but only the root's array changes. */
  reduce(values: Values, options?: ReduceOptions & RootOptions): Promise<void>;
  /** Replaces `values` with the root's. */
  broadcast(values: Values, options?: RootOptions): Promise<void>;
  /** Gives every rank's `values`, end to end in rank order. */
  allGather<T extends Values>(values: T, options?: CallOptions & OutputOption<T>): Promise<T>;
  /** As `allGather` on the root. Other ranks get undefined. */
  gather<T extends Values>(values: T, options?: RootOptions): Promise<T | undefined>;
  /** Fills `values` on rank r with the r-th of the `worldSize` equal parts of `source`, which only the root passes. */
  scatter<T extends Values>(values: T, options?: RootOptions & { source?: T }): Promise<void>;
  /** Reduces `values` over all ranks, and gives rank r the r-th of `worldSize` equal parts. */
  reduceScatter<T extends Values>(values: T, options?: ReduceOptions & OutputOption<T>): Promise<T>;
  /** Sends the r-th of `worldSize` equal parts to rank r, and gives the parts received, in rank order. */
  allToAll<T extends Values>(values: T, options?: CallOptions): Promise<T>;
  /** Resolves once every rank has called it. */
  barrier(options?: WaitOptions): Promise<void>;

  /** Messages between two ranks keep their order, apart from the group's other calls. May wait for the `recv`. */
  send(values: Values, to: number, options?: CallOptions): Promise<void>;
  /** Fills `values` with the next message from that rank, which must have the same length and type. */
  recv(values: Values, from: number, options?: CallOptions): Promise<void>;

  /** Gives the root's value: anything that `v8.serialize` takes, up to 64 MiB. Others may pass undefined. */
  broadcastObject<T>(value: T | undefined, options?: RootOptions): Promise<T>;
  /** Gives every rank's value in rank order on the root, and undefined elsewhere. */
  gatherObject<T>(value: T, options?: RootOptions): Promise<T[] | undefined>;
  /** Gives every rank's value in rank order. */
  allGatherObject<T>(value: T, options?: WaitOptions): Promise<T[]>;

  /**
   * Every rank of this group calls it with the same list. Those listed get a group in which they are numbered in the
   * list's order, and whose calls do not wait for this group's. The others get undefined.
   */
  subgroup(ranks: readonly number[], options?: WaitOptions): Promise<ProcessGroup | undefined>;

  /** Rejects every pending and later call with `reason`, in all related groups. Peers' calls get a `PeerError`. */
  abort(reason?: unknown): void;
  /** Waits for pending calls, then frees the links, subgroups' included. Never rejects; safe to call again. */
  close(): Promise<void>;
}
