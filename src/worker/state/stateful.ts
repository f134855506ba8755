import type { ArrayOf } from "../element-types.js";

export type Json = null | boolean | number | string | Json[] | { [key: string]: Json };

/** A shaped array in host memory, in row-major order. */
export interface HostTensor {
  data: ArrayOf<"float32" | "float64" | "int32" | "uint32" | "int64" | "uint8">;
  shape: readonly number[];
}

/** One rank's share of a tensor. `shape` is the whole tensor's, and `data` holds its elements from `start` on. */
export interface TensorShard extends HostTensor {
  start: number;
}

/** The elements of a tensor from `start` up to but not including `end`, in row-major order. */
export interface ElementRange {
  start: number;
  end: number;
}

export interface StateDict {
  tensors: Record<string, HostTensor>;
  values: Record<string, Json>;
}

export interface ShardedStateDict extends StateDict {
  tensors: Record<string, HostTensor | TensorShard>;
}

/** Anything that checkpoints and elastic commits can save and restore: models, optimizers, samplers, hooks. */
export interface Stateful<Group = unknown> {
  /** May return live views: the caller copies whatever it keeps past the next step. */
  stateDict(): StateDict | Promise<StateDict>;
  /** Copies what it needs, and drops any half-done work. The state may come from another rank or world size. */
  loadStateDict(state: StateDict): void | Promise<void>;
  /** Adopts a new generation's group. Called before `loadStateDict`, and must not communicate. */
  setGroup?(group: Group): void;
  /** @internal How many ranks keep this state equal, if it knows. */
  readonly groupSize?: number | undefined;
  /** Called on every rank before a checkpoint, to fold state that differs by rank into one that does not. */
  consolidate?(): Promise<void>;
  /**
   * For state that is spread over the ranks. Commits and checkpoints call it in place of `stateDict`, and it must not
   * communicate. Every rank gives the same names and values. A tensor that is spread is a `TensorShard`, which may be
   * empty. Together the ranks' shards cover the tensor, and where they overlap they are equal.
   */
  shardedStateDict?(): ShardedStateDict | Promise<ShardedStateDict>;
  /**
   * Which elements of a saved tensor this rank needs in its current group, or undefined for all of them. If there is a
   * range, `loadStateDict` may get a `TensorShard` that covers it, in place of the whole tensor.
   */
  shardRange?(name: string, shape: readonly number[]): ElementRange | undefined;
}
