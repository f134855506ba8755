import { checkNoMoreArguments, wholeNumber } from "../../../common/arguments.js";
import type { ProcessGroup } from "../../../worker/process-group.js";
import { sizeOf } from "../../engine/graph/graph.js";
import { full } from "../../engine/tensor/functions.js";
import { onnxOp, operation, scalar, type Tensor, withGradient } from "../../engine/tensor/tensor.js";
import { watch } from "../../engine/tensor/trace.js";
import { assign, ModuleBuffer, Parameter } from "../../engine/tensor/variable.js";
import { checkLayerOptions, finiteNumber, flag, floating, soleInput } from "../arguments.js";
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

const OPTIONS = ["eps", "momentum", "affine", "trackRunningStats"] as const;

/** x × scale + shift, per channel of [batch, channels, rest], in one pass. */
function scaleAndShift(x: Tensor, scale: Tensor, shift: Tensor): Tensor {
  // The operator is slow on planes of one element.
  if (x.shape[2] === 1) return x.mul(scale.unsqueeze(1)).add(shift.unsqueeze(1));
  const [zeros, ones] = [full(scale.shape, 0), full(scale.shape, 1)];
  const result = onnxOp("BatchNormalization", [x, scale, shift, zeros, ones], x.shape, { epsilon: { float: 0 } });
  return withGradient(result, [x, scale, shift], (gradient) => [
    gradient.mul(scale.unsqueeze(1)),
    sumPerChannel(gradient.mul(x)),
    sumPerChannel(gradient),
  ]);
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

  constructor(channels: number, options: BatchNormOptions = {}, ...extra: never[]) {
    super();
    checkLayerOptions(new.target, new.target !== BatchNorm, options, OPTIONS, extra);
    const { eps = 1e-5, momentum = 0.1, affine = true, trackRunningStats = true } = options;
    this.#channels = wholeNumber("a batch norm's channels", channels, 1);
    this.#eps = finiteNumber("eps", eps, 0);
    this.#momentum = momentum === null ? null : finiteNumber("momentum", momentum, 0, 1);
    if (flag("affine", affine)) [this.weight, this.bias] = [new Parameter([channels], 1), new Parameter([channels], 0)];
    if (!flag("trackRunningStats", trackRunningStats)) return;
    this.running_mean = new ModuleBuffer([channels], 0);
    this.running_var = new ModuleBuffer([channels], 1);
    this.num_batches_tracked = new ModuleBuffer([], Int32Array.of(0));
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    if (soleInput(this, input, extra).shape[1] !== this.#channels) {
      throw new RangeError(`this batch norm takes [batch, ${this.#channels}, …], but got ${input}`);
    }
    const planes = [input.shape[0]!, this.#channels, sizeOf(input.shape.slice(2))];
    const affine = [this.weight ?? full([this.#channels], 1), this.bias ?? full([this.#channels], 0)] as const;
    return operation("batchNorm", [floating(input), ...affine], (x, weight, bias) =>
      this.#normalize(x.reshape(planes), weight, bias).reshape(input.shape),
    );
  }

  #normalize(x: Tensor, weight: Tensor, bias: Tensor): Tensor {
    const { training, running_mean, running_var } = this;
    const running =
      !training && running_mean && running_var ? { mean: running_mean, variance: running_var } : undefined;
    const synchronised = training && watch(() => this.synchronised);
    const batch = running ? undefined : this.#measure(x, synchronised);
    if (batch && training && (synchronised || x.size > 0)) {
      this.#track(batch, synchronised && watch(() => this.subgroup() === undefined));
    }

    const { mean, variance } = running ?? batch!;
    const inverseDeviation = variance.add(this.#eps).rsqrt();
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
    });
  }

  #measure(x: Tensor, synchronised: boolean): Statistics {
    const count = x.size / this.#channels;
    if (count === 1 && !synchronised) {
      throw new RangeError("batch norm needs more than one value per channel; use a larger batch, or SyncBatchNorm");
    }
    const average = (values: Tensor): Tensor => sumPerChannel(values).div(Math.max(count, 1));
    const mean = average(x);
    const variance = average(x.sub(mean.unsqueeze(1)).square());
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
  constructor(channels: number, options: BatchNormOptions & { group?: ProcessGroup } = {}, ...extra: never[]) {
    checkLayerOptions(new.target, new.target !== SyncBatchNorm, options, [...OPTIONS, "group"], extra);
    const { group, ...others } = options;
    super(channels, others);
    convertSyncBatchNorm(this, group);
  }
}

/** Synchronises every batch norm in `model`, in place. Call it again to give them a new subgroup after a fault. */
export function convertSyncBatchNorm<T extends Module>(model: T, group?: ProcessGroup, ...extra: never[]): T {
  checkNoMoreArguments("convertSyncBatchNorm(model, group)", extra);
  if (group && typeof group.allReduce !== "function")
    throw new TypeError("a batch norm's group must be a ProcessGroup");
  for (const module of model.modules()) {
    if (!(module instanceof BatchNorm)) continue;
    module.synchronised = true;
    module.subgroup = () => group;
  }
  return model;
}
