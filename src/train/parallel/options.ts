import { checkOptionNames, wholeNumber } from "../../common/arguments.js";
import { didYouMean } from "../../common/wording.js";
import type { ProcessGroup } from "../../worker/process-group.js";
import type { HostTensor } from "../../worker/state/stateful.js";
import type { DeviceChoice } from "../engine/device.js";
import { checkPrecision, type Precision } from "../engine/tensor/autocast.js";
import type { Tensor } from "../engine/tensor/tensor.js";
import type { Optimizer } from "../nn/optimizers/optimizer.js";
import type { Schedule } from "../nn/optimizers/schedules.js";
import type { GradientHook, LossScaler } from "./hooks/hook.js";

const SHARD_CHOICES = ["optimizer", "gradients", "parameters"] as const;

export interface DataParallelOptions {
  /** The mean loss over one rank's batch. Tensors listed after it come back as the step's `outputs`. */
  loss: (...batch: Tensor[]) => Tensor | readonly [Tensor, ...Tensor[]];
  optimizer: Optimizer;
  /** Under `runElastic`, leave it out: the trainer is handed each generation's group. */
  group?: ProcessGroup;
  /** Default: `cpu`. */
  device?: DeviceChoice;
  /** What each rank keeps only a part of. Each choice includes those before it, as ZeRO's stages 1, 2 and 3 do. */
  shard?: (typeof SHARD_CHOICES)[number];
  /** Shards within each run of this many ranks, and replicates across them. Default: all ranks. */
  shardGroupSize?: number;
  /** The type of products and saved activations, by `torch.autocast`'s rules. The weights stay float32. */
  precision?: Precision;
  schedule?: Schedule;
  /** Scales the gradients down so that their joint L2 norm is at most this. */
  clipNorm?: number;
  /** Limits each element of the gradients to plus or minus this. */
  clipValue?: number;
  hook?: GradientHook;
  scaler?: LossScaler;
  /** This many steps in a row may be skipped because their gradients are not finite. One more throws. Default: 10. */
  maxSkippedSteps?: number;
  /**
   * How many samples the loss is a mean over. Default: the labels that count, if the loss is a `crossEntropy`, and
   * otherwise the length of the first argument's first axis.
   */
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
  /** False if the weights were left alone: while accumulating, if a gradient was not finite, or without samples. */
  updated: boolean;
}

const NAMES = Object.keys({
  loss: true,
  optimizer: true,
  group: true,
  device: true,
  shard: true,
  shardGroupSize: true,
  precision: true,
  maxSkippedSteps: true,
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
  if (typeof options?.loss !== "function" || !(options.optimizer?.states instanceof Map)) {
    throw new TypeError("DataParallel needs a model and { loss, optimizer }, where loss is a function of the batch");
  }
  checkOptionNames("DataParallel", options, NAMES);
  for (const name of ["clipNorm", "clipValue", "bucketBytes"] as const) {
    const value = options[name];
    if (value !== undefined && !(value > 0)) throw new RangeError(`${name} must be above 0, but is ${value}`);
  }
  for (const name of ["schedule", "countSamples"] as const) {
    if (options[name] !== undefined && typeof options[name] !== "function") {
      throw new TypeError(`${name} must be a function, but is ${options[name]}`);
    }
  }
  if (options.hook && typeof options.hook.reduce !== "function") {
    throw new TypeError("hook must be a gradient hook, such as float16Hook(), with its parentheses");
  }
  if (options.scaler && typeof options.scaler.update !== "function") {
    throw new TypeError("scaler must be a loss scaler, such as new DynamicLossScaler()");
  }
  if (options.maxSkippedSteps !== undefined && options.maxSkippedSteps !== Number.POSITIVE_INFINITY) {
    wholeNumber("maxSkippedSteps", options.maxSkippedSteps, 0);
  }
  if (options.precision !== undefined) checkPrecision(options.precision);
  checkSharding(options);
}

function checkSharding({ shard, shardGroupSize, group, hook, overlap }: DataParallelOptions): void {
  if (shard !== undefined && !SHARD_CHOICES.includes(shard)) {
    const choices = `choose from ${SHARD_CHOICES.join(", ")}${didYouMean(String(shard), SHARD_CHOICES)}`;
    throw new TypeError(`unknown shard ${shard}; ${choices}`);
  }
  if (shardGroupSize !== undefined) {
    wholeNumber("shardGroupSize", shardGroupSize, 1);
    if (!shard) throw new TypeError("shardGroupSize needs the shard option");
    if (group && group.worldSize % shardGroupSize !== 0) {
      throw new RangeError(`shardGroupSize must divide the group's ${group.worldSize} ranks, but is ${shardGroupSize}`);
    }
  }
  if (shard !== "gradients" && shard !== "parameters") return;
  const conflict = hook ? "a hook" : overlap === false ? "overlap: false" : undefined;
  if (!conflict) return;
  throw new TypeError(
    `${conflict} needs whole gradients, which no rank has with shard: "${shard}"; leave it out, or use shard: "optimizer"`,
  );
}
