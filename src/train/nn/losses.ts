import { sameShape } from "../engine/graph/graph.js";
import { arange, checkIndices, where } from "../engine/tensor/functions.js";
import type { Tensor } from "../engine/tensor/tensor.js";

export interface LossOptions {
  /** Default: `mean`, which is what a trainer expects. */
  reduction?: "mean" | "sum" | "none";
}

export interface CrossEntropyOptions extends LossOptions {
  /** Labels that add nothing, and do not count towards the mean. Default: -100. */
  ignoreIndex?: number;
  labelSmoothing?: number;
}

function reduce(losses: Tensor, { reduction = "mean" }: LossOptions, mean = (): Tensor => losses.mean()): Tensor {
  if (reduction === "mean") return mean();
  if (reduction === "sum") return losses.sum();
  if (reduction === "none") return losses;
  throw new TypeError(`unknown reduction "${reduction}"; choose from mean, sum, none`);
}

function checkAlike(input: Tensor, target: Tensor): void {
  if (!sameShape(input.shape, target.shape))
    throw new RangeError(`${input} and its target, ${target}, differ in shape`);
}

/** `logits` is [batch, classes, …], and `labels` is [batch, …] of integers. */
export function crossEntropy(logits: Tensor, labels: Tensor, options: CrossEntropyOptions = {}): Tensor {
  const { ignoreIndex = -100, labelSmoothing = 0 } = options;
  const classes = logits.shape[1];
  if (classes === undefined || !sameShape(logits.shape.toSpliced(1, 1), labels.shape)) {
    throw new RangeError(
      `cross-entropy takes logits [batch, classes, …] and labels [batch, …], but got ${logits} and ${labels}`,
    );
  }
  checkIndices(labels, classes, "label", ignoreIndex);
  const logProbabilities = logits.logSoftmax(1);
  const isLabel = labels.unsqueeze(1).eq(arange(classes).reshape([classes, ...labels.shape.slice(1).map(() => 1)]));
  let scores = where(isLabel, logProbabilities, 0).sum(1);
  if (labelSmoothing > 0) scores = scores.mul(1 - labelSmoothing).add(logProbabilities.mean(1).mul(labelSmoothing));
  const counted = labels.ne(ignoreIndex).float();
  const losses = scores.mul(counted).neg();
  return reduce(losses, options, () => losses.sum().div(counted.sum().maximum(1)));
}

export function mseLoss(input: Tensor, target: Tensor, options: LossOptions = {}): Tensor {
  checkAlike(input, target);
  return reduce(input.sub(target).square(), options);
}

export function l1Loss(input: Tensor, target: Tensor, options: LossOptions = {}): Tensor {
  checkAlike(input, target);
  return reduce(input.sub(target).abs(), options);
}

export function binaryCrossEntropyWithLogits(logits: Tensor, target: Tensor, options: LossOptions = {}): Tensor {
  checkAlike(logits, target);
  // softplus(x), in a form that cannot overflow and has the right slope at 0.
  const magnitude = logits.abs();
  const softplus = logits.add(magnitude).mul(0.5).add(magnitude.neg().exp().add(1).log());
  return reduce(softplus.sub(logits.mul(target)), options);
}
