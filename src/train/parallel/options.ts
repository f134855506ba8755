import { checkOptionNames } from "../../common/arguments.js";
import type { ProcessGroup } from "../../worker/process-group.js";
import type { HostTensor } from "../../worker/state/stateful.js";
import type { DeviceChoice } from "../engine/device.js";
import type { Tensor } from "../engine/tensor/tensor.js";
import type { Optimizer } from "../nn/optimizers/optimizer.js";
import type { Schedule } from "../nn/optimizers/schedules.js";
import type { GradientHook, LossScaler } from "./hooks/hook.js";

export interface DataParallelOptions {
  /** The mean loss over one rank's batch. Tensors listed after it come back as the step's `outputs`. */
  loss: (...batch: Tensor[]) => Tensor | readonly [Tensor, ...Tensor[]];
  optimizer: Optimizer;
  /** Under `runElastic`, leave it out: the trainer is handed each generation's group. */
  group?: ProcessGroup;
  /** Default: `cpu`. */
  device?: DeviceChoice;
  schedule?: Schedule;
  /** Scales the gradients down so that their joint L2 norm is at most this. */
  clipNorm?: number;
  /** Limits each element of the gradients to plus or minus this. */
  clipValue?: number;
  hook?: GradientHook;
  scaler?: LossScaler;
  /** How many samples the loss is a mean over. Default: the length of the first argument's first axis. */
  countSamples?: (...batch: HostTensor[]) => number;
  /** The positions in the batch of the inputs whose gradients each step gives back. */
  inputGradients?: readonly number[];
  /** The size at which a gradient bucket closes. Default: 1 MiB for the first and 25 MiB for the rest. */
  bucketBytes?: number;
  /** Set this to false to exchange gradients only after the backward pass. */
  overlap?: boolean;
}

export interface StepResult {
  /** This rank's loss, or 0 for an empty batch. */
  loss: number;
  /** The tensors that the loss function listed after the loss. None for an empty batch. */
  outputs: HostTensor[];
  /** The gradients of this rank's loss, one for each position in the `inputGradients` option. */
  inputGradients: HostTensor[];
  /** False if the weights were left alone: while accumulating, after an overflow, or if no rank had samples. */
  updated: boolean;
}

const NAMES = Object.keys({
  loss: true,
  optimizer: true,
  group: true,
  device: true,
  schedule: true,
  clipNorm: true,
  clipValue: true,
  hook: true,
  scaler: true,
  countSamples: true,
  inputGradients: true,
  bucketBytes: true,
  overlap: true,
} satisfies Record<keyof DataParallelOptions, true>) as (keyof DataParallelOptions)[];

/** @internal */
export function checkOptions(options: DataParallelOptions): void {
  if (typeof options?.loss !== "function" || !(options.optimizer?.slots instanceof Map)) {
    throw new TypeError("DataParallel needs a model and { loss, optimizer }, where loss is a function of the batch");
  }
  checkOptionNames("DataParallel", options, NAMES);
  for (const name of ["clipNorm", "clipValue", "bucketBytes"] as const) {
    const value = options[name];
    if (value !== undefined && !(value > 0)) throw new RangeError(`${name} must be above 0, but is ${value}`);
  }
}
