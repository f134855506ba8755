// Where a trainer keeps its gradients and its weights. Each is either whole on every rank or sharded, and the steps
// themselves (stepper.ts) do not know which.
import type { ProcessGroup } from "../../worker/process-group.js";
import type { View } from "../engine/graph/view.js";
import type { Output } from "../engine/schedule/layout.js";
import type { Consumed, Prefetched } from "../engine/schedule/transfers.js";
import type { Trace } from "../engine/tensor/trace.js";
import type { Parameter } from "../engine/tensor/variable.js";

export type NamedParameters = readonly (readonly [name: string, parameter: Parameter])[];

/** One rank's forward and backward pass, ready to run. */
export interface PendingPass {
  /** The samples that its loss is a mean over. With none, its gradients count for nothing. */
  samples: number;
  /** The parameters that get a gradient. */
  used: ReadonlySet<Parameter>;
  /** Whether the model has collectives of its own, as synchronised batch norm does. */
  communicates: boolean;
  /** Its calls to the host, in the order in which they start. */
  hostCallNames: readonly string[];
  /** Gives the gradients of `factor` times the loss. The model's own collectives use `group`. */
  run(factor: number, group: ProcessGroup | undefined, onBucketReady?: (index: number) => void): Promise<void>;
}

/** The samples of all ranks together. */
export interface SampleTotals {
  /** In the passes that are about to run. */
  samples: number;
  /** In earlier passes of this step. */
  accumulated: number;
}

export interface GradientStore {
  /** Whether every pass needs all ranks, even one that only accumulates. */
  readonly isCollective: boolean;
  /** Whether this rank's own gradients were finite, in every pass of this step. */
  readonly wasFinite: boolean;
  /** Tells a program where to put these gradients. There is at least one milestone. */
  plan(trace: Trace, gradients: ReadonlyMap<Parameter, View>): { milestones: Output[][]; consumed?: Consumed[] };
  /** Keeps a pass's gradients for later. `totals` is given if the other ranks take part. */
  accumulate(pass: PendingPass | undefined, totals: SampleTotals | undefined): Promise<void>;
  /** Runs a step's last pass, and leaves the mean gradient over all samples of the step. */
  reduce(pass: PendingPass | undefined, totals: SampleTotals): Promise<void>;
  /** Everything that this rank holds of the reduced gradients. */
  arrays(): Float32Array[];
  /** Adds up a sum over `arrays()` across the ranks that hold the other parts. */
  total(localSum: number): Promise<number>;
  /** The reduced gradient for the elements that this rank updates. */
  gradientOf(parameter: Parameter): Float32Array;
  /** Forgets what was accumulated. */
  clear(): void;
  plannedBytes(): number;
}

export interface WeightStore {
  /** Whether the shards that this rank gives to others hold a moving average for now. */
  readonly isAveraged?: boolean;
  /** Gives every rank its part of rank 0's parameters. */
  synchronize(group: ProcessGroup | undefined): Promise<void>;
  /** The elements that this rank updates, in place. */
  valuesOf(parameter: Parameter): Float32Array;
  /** Called after these parameters have been updated. */
  publish(updated: readonly Parameter[]): Promise<void>;
  plannedBytes(): number;
}

export interface Strategy {
  readonly gradients: GradientStore;
  readonly weights: WeightStore;
  /** Adopts a group, without communicating. */
  setGroup?(group: ProcessGroup): void;
  /** Called on every rank before anything else is done in a group. */
  connect?(): Promise<void>;
  /** Readies a finished trace, and gives what its program must fetch from other ranks while it runs. */
  plan?(trace: Trace): Prefetched[];
  /** Runs `body`, which makes these calls, and serves the other ranks' requests for this rank's shards meanwhile. */
  withTransfers?<T>(hostCallNames: readonly string[], body: () => Promise<T>): Promise<T>;
}
