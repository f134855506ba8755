import { wholeNumber } from "../../common/arguments.js";
import { range, sameShape } from "../engine/graph/graph.js";
import type { View } from "../engine/graph/view.js";
import { checkIndices, full, tensor, where } from "../engine/tensor/functions.js";
import { knownBelow } from "../engine/tensor/index-checks.js";
import { operation, type Tensor, withGradient } from "../engine/tensor/tensor.js";
import { currentTrace, type Trace } from "../engine/tensor/trace.js";
import { checkOptions, checkTensor, finiteNumber, floating, oneOf } from "./arguments.js";

type Reduction = "mean" | "sum" | "none";
/** A tensor, or numbers that are fixed in the program. */
type Weights = Tensor | number | readonly number[] | Float32Array | Float64Array;

export interface LossOptions {
  /** Default: `mean`, which is what a trainer expects. */
  reduction?: Reduction;
}

export interface CrossEntropyOptions extends LossOptions {
  /** One for each class. With integer labels, the mean is divided by the sum of the labels' weights. */
  weight?: Weights;
  /** Labels that add nothing, and do not count towards the mean. Default: -100. */
  ignoreIndex?: number;
  labelSmoothing?: number;
}

export interface BinaryCrossEntropyOptions extends LossOptions {
  /** Multiplies each element's loss. It broadcasts to the target. */
  weight?: Weights;
  /** Multiplies the loss of positive targets. It broadcasts to the target. */
  posWeight?: Weights;
}

/** @internal A loss that is a sum divided by `count`, which depends on the labels. */
export interface CountedMean {
  loss: View;
  count: View;
}

const countedMeans = new WeakMap<Trace, CountedMean[]>();

/** @internal By these a trainer weighs ranks whose batches hold unequal numbers of labels. */
export function meansOf(trace: Trace): readonly CountedMean[] {
  return countedMeans.get(trace) ?? [];
}

const reductionOf = ({ reduction = "mean" }: LossOptions): Reduction =>
  oneOf("reduction", reduction, ["mean", "sum", "none"]);

function reduce(losses: Tensor, reduction: Reduction): Tensor {
  return reduction === "none" ? losses : losses[reduction]();
}

function weightsOf(what: string, weights: Weights | undefined): Tensor | undefined {
  if (weights === undefined) return undefined;
  if (typeof weights === "number") return full([], finiteNumber(what, weights));
  if (!Array.isArray(weights) && !ArrayBuffer.isView(weights)) return checkTensor(what, weights).float();
  return tensor(Array.from(weights as ArrayLike<number>, (weight) => finiteNumber(`each ${what}`, weight)));
}

function checkAlike(input: Tensor, target: Tensor): void {
  if (!sameShape(checkTensor("a loss's input", input).shape, checkTensor("a loss's target", target).shape)) {
    throw new RangeError(`${input} and its target, ${target}, differ in shape`);
  }
}

/** −log softmax of [rows, classes] at each row's label, as [rows, 1]. No array of one-hot labels is ever made. */
function negativeLogLikelihood(logits: Tensor, labels: Tensor): Tensor {
  const logProbabilities = logits.logSoftmax(1);
  return withGradient(logProbabilities.gather(1, labels).neg(), [logits], (gradient) => [
    logProbabilities.exp().mul(gradient).scatterAdd(1, labels, gradient.neg()),
  ]);
}

/** Turns [batch, classes, …] into [rows, classes]. */
function classesLast(x: Tensor): Tensor {
  return x.permute([0, ...range(x.shape.length).slice(2), 1]).flatten(0, -2);
}

function ofProbabilities(logits: Tensor, targets: Tensor, weight: Tensor | undefined, smoothing: number): Tensor {
  return operation("crossEntropy", [logits, targets, weight], (x, given, w) => {
    const smooth =
      smoothing > 0
        ? classesLast(given)
            .mul(1 - smoothing)
            .add(smoothing / x.shape[1]!)
        : classesLast(given);
    const terms = classesLast(x)
      .logSoftmax(1)
      .mul(w ? smooth.mul(w) : smooth);
    return terms.sum(1).neg().reshape(x.shape.toSpliced(1, 1));
  });
}

/** Gives the losses, and how much each counts towards their mean. */
function ofLabels(logits: Tensor, labels: Tensor, weight: Tensor | undefined, smoothing: number, ignored: number) {
  const classes = logits.shape[1]!;
  const column = checkIndices(labels, classes, "label", ignored).reshape([labels.size, 1]);
  const counted = column.ne(ignored);
  const picks = knownBelow(column.mul(counted), classes);
  const shares = weight ? weight.indexSelect(0, picks).mul(counted) : counted.float();
  const losses = operation("crossEntropy", [logits, shares, weight], (x, share, w) => {
    const rows = classesLast(x);
    const own = negativeLogLikelihood(rows, picks).mul(share);
    if (smoothing === 0) return where(counted, own, 0);
    const everyClass = w ? rows.logSoftmax(1).mul(w) : rows.logSoftmax(1);
    return where(counted, own.mul(1 - smoothing).sub(everyClass.mean(1, true).mul(smoothing)), 0);
  });
  return { losses: losses.reshape(labels.shape), shares };
}

/**
 * `logits` is [batch, classes, …], or [classes] for one sample. `target` has integer labels in that shape without the
 * classes, or probabilities in the shape of `logits`.
 */
export function crossEntropy(
  logits: Tensor,
  target: Tensor,
  options: CrossEntropyOptions = {},
  ...extra: never[]
): Tensor {
  checkOptions("crossEntropy", options, ["weight", "ignoreIndex", "labelSmoothing", "reduction"], extra);
  const reduction = reductionOf(options);
  const smoothing = finiteNumber("labelSmoothing", options.labelSmoothing ?? 0, 0, 1);
  const { shape } = checkTensor("the logits", logits);
  const isSoft = checkTensor("the target", target).dtype === "float32" && sameShape(target.shape, shape);
  if (shape.length === 1 && (isSoft || (target.size === 1 && target.shape.length <= 1))) {
    const loss = crossEntropy(logits.unsqueeze(0), isSoft ? target.unsqueeze(0) : target.reshape([1]), options);
    return reduction === "none" ? loss.reshape([]) : loss;
  }
  if (shape.length < 2 || !(isSoft || sameShape(shape.toSpliced(1, 1), target.shape))) {
    throw new RangeError(
      `cross-entropy takes logits [batch, classes, …] and labels [batch, …], but got ${logits} and ${target}`,
    );
  }
  const weight = weightsOf("class weight", options.weight);
  if (weight && !sameShape(weight.shape, [shape[1]!])) {
    throw new RangeError(`cross-entropy needs one weight for each of its ${shape[1]} classes, but got ${weight}`);
  }
  const ignored = wholeNumber("ignoreIndex", options.ignoreIndex ?? -100, -(2 ** 31), 2 ** 31 - 1);
  if (isSoft) {
    if (ignored >= 0) throw new TypeError("ignoreIndex is for integer labels, but the target holds probabilities");
    return reduce(ofProbabilities(floating(logits), target, weight, smoothing), reduction);
  }

  const { losses, shares } = ofLabels(floating(logits), target, weight, smoothing, ignored);
  if (reduction !== "mean") return reduce(losses, reduction);
  const count = shares.sum();
  // PyTorch gives NaN if no label counts. Here a rank whose batch is all padding adds nothing instead.
  const loss = losses.sum().div(count.add(count.eq(0)));
  const trace = currentTrace();
  countedMeans.set(trace, [...meansOf(trace), { loss: loss.view, count: count.view }]);
  return loss;
}

export function mseLoss(input: Tensor, target: Tensor, options: LossOptions = {}, ...extra: never[]): Tensor {
  checkOptions("mseLoss", options, ["reduction"], extra);
  checkAlike(input, target);
  return operation("mseLoss", [floating(input), target], (x, y) => reduce(x.sub(y).square(), reductionOf(options)));
}

export function l1Loss(input: Tensor, target: Tensor, options: LossOptions = {}, ...extra: never[]): Tensor {
  checkOptions("l1Loss", options, ["reduction"], extra);
  checkAlike(input, target);
  return operation("l1Loss", [floating(input), target], (x, y) => reduce(x.sub(y).abs(), reductionOf(options)));
}

/** log(1 + eˣ), in a form that neither overflows nor loses its tail. */
function softplus(x: Tensor): Tensor {
  const value = x.relu().add(x.abs().neg().exp().log1p());
  return withGradient(value, [x], (gradient) => [gradient.mul(x.sigmoid())]);
}

export function binaryCrossEntropyWithLogits(
  logits: Tensor,
  target: Tensor,
  options: BinaryCrossEntropyOptions = {},
  ...extra: never[]
): Tensor {
  checkOptions("binaryCrossEntropyWithLogits", options, ["weight", "posWeight", "reduction"], extra);
  checkAlike(logits, target);
  const [weight, posWeight] = (["weight", "posWeight"] as const).map((name) =>
    weightsOf(name, options[name])?.expand(target.shape),
  );
  const inputs = [floating(logits), floating(target), weight, posWeight] as const;
  return operation("binaryCrossEntropyWithLogits", inputs, (x, y, overall, positive) => {
    const ofPositives = softplus(x.neg()).mul(positive ? y.mul(positive) : y);
    const losses = ofPositives.add(softplus(x).mul(y.neg().add(1)));
    return reduce(overall ? losses.mul(overall) : losses, reductionOf(options));
  });
}
