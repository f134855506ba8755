import type { ProcessGroup } from "../../../worker/process-group.js";
import type { Stateful } from "../../../worker/state/stateful.js";

/** Where one parameter's gradient lies in a bucket. */
export interface BucketParameter {
  /** Unique in the model. Hooks keep their state under it. */
  name: string;
  shape: readonly number[];
  /** The position of its first element in the bucket's values. */
  offset: number;
}

/** Gradients that are exchanged together. The layout is the same on every rank and in every step. */
export interface GradientBucket {
  /** Counts from 0 in each step. */
  index: number;
  /** Whether this is the step's last bucket. */
  isLast: boolean;
  /** This rank's gradients, back to back and nothing else. Their mean over the ranks is the step's gradient. */
  values: Float32Array;
  parameters: readonly BucketParameter[];
  /** The factor by which loss scaling has multiplied `values`; 1 without it. */
  lossScale: number;
}

/** Decides how gradients cross the network. A hook with state also implements `Stateful`. */
export interface GradientHook extends Partial<Stateful<ProcessGroup>> {
  /** Replaces `bucket.values` with their mean over the ranks, or an estimate of it that is the same on all of them. */
  reduce(bucket: GradientBucket, group: ProcessGroup): Promise<void>;
  /**
   * Set this if `reduce` starts all its collectives before its first `await`: it then runs during the backward pass.
   * Other hooks run after it, one bucket at a time, so that every rank makes its calls in the same order.
   */
  readonly overlaps?: boolean;
}

/** The factor by which a trainer multiplies the loss, and divides the exchanged gradients. */
export interface LossScaler extends Stateful {
  readonly scale: number;
  /**
   * Looks at a step's gradients after the exchange, which spreads one rank's overflow to all, and adjusts `scale`.
   * Returns false if the step must be skipped.
   */
  update(gradients: readonly Float32Array[]): boolean;
}
