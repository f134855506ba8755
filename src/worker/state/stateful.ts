import type { ArrayOf } from "../element-types.js";

export type Json = null | boolean | number | string | Json[] | { [key: string]: Json };

/** A shaped array in host memory, in row-major order. */
export interface HostTensor {
  data: ArrayOf<"float32" | "float64" | "int32" | "uint32" | "int64" | "uint8">;
  shape: readonly number[];
}

export interface StateDict {
  tensors: Record<string, HostTensor>;
  values: Record<string, Json>;
}

/** Anything that checkpoints and elastic commits can save and restore: models, optimizers, samplers, hooks. */
export interface Stateful<Group = unknown> {
  /** May return live views: the caller copies whatever it keeps past the next step. */
  stateDict(): StateDict | Promise<StateDict>;
  /** Copies what it needs, and drops any half-done work. The state may come from another rank or world size. */
  loadStateDict(state: StateDict): void | Promise<void>;
  /** Adopts a new generation's group. Called before `loadStateDict`, and must not communicate. */
  setGroup?(group: Group): void;
  /** Called on every rank before a checkpoint, to fold state that differs by rank into one that does not. */
  consolidate?(): Promise<void>;
}
