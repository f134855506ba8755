import { wholeNumber } from "../../../common/arguments.js";
import type { ProcessGroup } from "../../../worker/process-group.js";
import { full } from "../../engine/tensor/functions.js";
import { onnxOp, scalar, type Tensor, withGradient } from "../../engine/tensor/tensor.js";
import { watch } from "../../engine/tensor/trace.js";
import { assign, ModuleBuffer, Parameter } from "../../engine/tensor/variable.js";
import { Module } from "../module.js";
import { pooledStatistics, pooledSums, type Statistics } from "./batch-statistics.js";

export interface BatchNormOptions {
  /** Default: 1e-5. */
  eps?: number;
  /** The weight of each batch in the running statistics, or null for a plain average. Default: 0.1. */
  momentum?: number | null;
  affine?: boolean;
  trackRunningStats?: boolean;
}

/** x × scale + shift, per channel of [batch, channels, rest], in one pass. */
function scaleAndShift(x: Tensor, scale: Tensor, shift: Tensor): Tensor {
  const [zeros, ones] = [full(scale.shape, 0), full(scale.shape, 1)];
  return onnxOp("BatchNormalization", [x, scale, shift, zeros, ones], x.shape, { epsilon: { float: 0 } });
}

function sumPerChannel(x: Tensor): Tensor {
  return x.sum([0, 2]);
}

/** Normalises axis 1 of an input with two or more axes, so it stands for PyTorch's BatchNorm1d, 2d and 3d. */
export class BatchNorm extends Module {
  weight: Parameter | undefined;
  bias: Parameter | undefined;
  running_mean: ModuleBuffer | undefined;
  running_var: ModuleBuffer | undefined;
  num_batches_tracked: ModuleBuffer | undefined;
  /** @internal */
  synchronised = false;
  /** @internal A function, so that the search for parameters does not look inside the group. */
  subgroup: () => ProcessGroup | undefined = () => undefined;
  readonly #channels: number;
  readonly #eps: number;
  readonly #momentum: number | null;

  constructor(
    channels: number,
    { eps = 1e-5, momentum = 0.1, affine = true, trackRunningStats = true }: BatchNormOptions = {},
  ) {
    super();
    this.#channels = wholeNumber("a batch norm's channels", channels, 1);
    this.#eps = eps;
    this.#momentum = momentum;
    if (affine) [this.weight, this.bias] = [new Parameter([channels], 1), new Parameter([channels], 0)];
    if (!trackRunningStats) return;
    this.running_mean = new ModuleBuffer([channels], 0);
    this.running_var = new ModuleBuffer([channels], 1);
    this.num_batches_tracked = new ModuleBuffer([], Int32Array.of(0));
  }

  forward(input: Tensor): Tensor {
    if (input.shape[1] !== this.#channels) {
      throw new RangeError(`this batch norm takes [batch, ${this.#channels}, …], but got ${input}`);
    }
    const x = input.float().reshape([input.shape[0]!, this.#channels, -1]);
    const [weight, bias] = [this.weight ?? full([this.#channels], 1), this.bias ?? full([this.#channels], 0)];
    const { training, running_mean, running_var } = this;
    const running =
      !training && running_mean && running_var ? { mean: running_mean, variance: running_var } : undefined;
    const synchronised = training && watch(() => this.synchronised);
    const batch = running ? undefined : this.#measure(x, synchronised);
    if (batch && training) this.#track(batch, synchronised && watch(() => this.subgroup() === undefined));

    const { mean, variance } = running ?? batch!;
    const inverseDeviation = variance.add(this.#eps).pow(-0.5);
    const scale = weight.mul(inverseDeviation);
    const output = scaleAndShift(x, scale, bias.sub(mean.mul(scale)));
    return withGradient(output, [x, weight, bias], (gradient) => {
      const sum = sumPerChannel(gradient);
      const centredSum = sumPerChannel(gradient.mul(x)).sub(sum.mul(mean));
      const parameterGradients = [centredSum.mul(inverseDeviation), sum];
      const direct = gradient.mul(scale.unsqueeze(1));
      if (!batch) return [direct, ...parameterGradients];
      // The input also acts through the batch's mean and variance.
      const [allSum, allCentredSum] = synchronised
        ? pooledSums([sum, centredSum], () => this.subgroup())
        : [sum, centredSum];
      const share = scale.div(batch.count).neg();
      const slope = share.mul(allCentredSum!).mul(inverseDeviation.square());
      const indirect = scaleAndShift(x, slope, share.mul(allSum!).sub(slope.mul(mean)));
      return [direct.add(indirect), ...parameterGradients];
    }).reshape(input.shape);
  }

  #measure(x: Tensor, synchronised: boolean): Statistics {
    const count = x.size / this.#channels;
    if (count === 1 && !synchronised) {
      throw new RangeError("batch norm needs more than one value per channel; use a larger batch, or SyncBatchNorm");
    }
    const mean = sumPerChannel(x).div(count);
    const variance = sumPerChannel(x.sub(mean.unsqueeze(1)).square()).div(count);
    return synchronised
      ? pooledStatistics(mean, variance, count, () => this.subgroup())
      : { mean, variance, count: scalar(count) };
  }

  #track({ mean, variance, count }: Statistics, shared: boolean): void {
    if (!this.running_mean || !this.running_var || !this.num_batches_tracked) return;
    const batches = this.num_batches_tracked.add(1);
    const weight = this.#momentum ?? scalar(1).div(batches);
    const blend = (old: Tensor, fresh: Tensor): Tensor => old.add(fresh.sub(old).mul(weight));
    const unbiased = variance.mul(count.div(count.sub(1).maximum(1)));
    assign(this.running_mean, blend(this.running_mean, mean), shared);
    assign(this.running_var, blend(this.running_var, unbiased), shared);
    assign(this.num_batches_tracked, batches, shared);
  }
}

/** A batch norm that, in training, takes its statistics over the batches of all ranks, or of those in `group`. */
export class SyncBatchNorm extends BatchNorm {
  constructor(channels: number, options: BatchNormOptions & { group?: ProcessGroup } = {}) {
    super(channels, options);
    convertSyncBatchNorm(this, options.group);
  }
}

/** Synchronises every batch norm in `model`, in place. Call it again to give them a new subgroup after a fault. */
export function convertSyncBatchNorm<T extends Module>(model: T, group?: ProcessGroup): T {
  for (const module of model.modules()) {
    if (!(module instanceof BatchNorm)) continue;
    module.synchronised = true;
    module.subgroup = () => group;
  }
  return model;
}
