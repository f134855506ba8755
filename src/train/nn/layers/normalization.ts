// The layers that normalise each sample by itself.
import { wholeNumber } from "../../../common/arguments.js";
import { type Shape, sameShape, sizeOf } from "../../engine/graph/graph.js";
import { standardize } from "../../engine/tensor/fused/standardize.js";
import { operation, type Tensor } from "../../engine/tensor/tensor.js";
import { Parameter } from "../../engine/tensor/variable.js";
import { checkLayerOptions, checkOptions, finiteNumber, flag, floating, soleInput } from "../arguments.js";
import { Module } from "../module.js";

export interface RMSNormOptions {
  /** Default: 1e-5 for LayerNorm, and float32's epsilon for RMSNorm. */
  eps?: number;
  /** Whether it has parameters. Default: true. */
  elementwiseAffine?: boolean;
}

export interface LayerNormOptions extends RMSNormOptions {
  /** Another name for `elementwiseAffine`. */
  affine?: boolean;
  bias?: boolean;
}

const FLOAT32_EPSILON = 2 ** -23;

function scaleAndShift(x: Tensor, weight?: Tensor, bias?: Tensor): Tensor {
  const scaled = weight ? x.mul(weight) : x;
  return bias ? scaled.add(bias) : scaled;
}

function normalizedShape(shape: number | Shape): Shape {
  const sizes = [shape].flat().map((size) => wholeNumber("each size of a normalised shape", size, 1));
  if (sizes.length === 0) throw new RangeError("a normalised shape needs at least one axis");
  return sizes;
}

function standardizeLast(x: Tensor, shape: Shape, eps: number, centre: boolean): Tensor {
  if (!sameShape(x.shape.slice(-shape.length), shape)) {
    throw new RangeError(`${centre ? "a layer" : "an RMS"} norm over [${shape}] cannot take ${x}`);
  }
  return standardize(x.reshape([x.size / sizeOf(shape), sizeOf(shape)]), eps, centre).reshape(x.shape);
}

export class LayerNorm extends Module {
  weight: Parameter | undefined;
  bias: Parameter | undefined;
  readonly #shape: Shape;
  readonly #eps: number;

  /** `shape` is that of the last axes, which are normalised together. */
  constructor(shape: number | Shape, options: LayerNormOptions = {}, ...extra: never[]) {
    super();
    const names = ["eps", "elementwiseAffine", "affine", "bias"] as const;
    checkLayerOptions(new.target, new.target !== LayerNorm, options, names, extra);
    this.#shape = normalizedShape(shape);
    this.#eps = finiteNumber("eps", options.eps ?? 1e-5, 0);
    const affine = flag("elementwiseAffine", options.elementwiseAffine ?? options.affine ?? true);
    this.weight = affine ? new Parameter(this.#shape, 1) : undefined;
    this.bias = flag("bias", options.bias ?? true) && affine ? new Parameter(this.#shape, 0) : undefined;
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    return operation(
      "layerNorm",
      [floating(soleInput(this, input, extra)), this.weight, this.bias],
      (x, weight, bias) => scaleAndShift(standardizeLast(x, this.#shape, this.#eps, true), weight, bias),
    );
  }
}

export class RMSNorm extends Module {
  weight: Parameter | undefined;
  readonly #shape: Shape;
  readonly #eps: number;

  /** `shape` is that of the last axes, which are normalised together. */
  constructor(shape: number | Shape, options: RMSNormOptions = {}, ...extra: never[]) {
    super();
    checkOptions("RMSNorm", options, ["eps", "elementwiseAffine"], extra);
    this.#shape = normalizedShape(shape);
    this.#eps = finiteNumber("eps", options.eps ?? FLOAT32_EPSILON, 0);
    const affine = flag("elementwiseAffine", options.elementwiseAffine ?? true);
    this.weight = affine ? new Parameter(this.#shape, 1) : undefined;
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    return operation("rmsNorm", [floating(soleInput(this, input, extra)), this.weight], (x, weight) =>
      scaleAndShift(standardizeLast(x, this.#shape, this.#eps, false), weight),
    );
  }
}

/** Normalises each group of neighbouring channels of [batch, channels, …]. */
export class GroupNorm extends Module {
  weight: Parameter | undefined;
  bias: Parameter | undefined;
  readonly #groups: number;
  readonly #channels: number;
  readonly #eps: number;

  constructor(groups: number, channels: number, options: { eps?: number; affine?: boolean } = {}, ...extra: never[]) {
    super();
    checkOptions("GroupNorm", options, ["eps", "affine"], extra);
    this.#groups = wholeNumber("groups", groups, 1);
    this.#channels = wholeNumber("channels", channels, 1);
    if (channels % groups !== 0) throw new RangeError(`${groups} groups do not divide ${channels} channels`);
    this.#eps = finiteNumber("eps", options.eps ?? 1e-5, 0);
    if (flag("affine", options.affine ?? true)) {
      [this.weight, this.bias] = [new Parameter([channels], 1), new Parameter([channels], 0)];
    }
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    const [batch, channels, ...rest] = soleInput(this, input, extra).shape as [number, number, ...number[]];
    if (channels !== this.#channels) {
      throw new RangeError(`this group norm takes [batch, ${this.#channels}, …], but got ${input}`);
    }
    return operation("groupNorm", [floating(input), this.weight, this.bias], (x, weight, bias) => {
      const groups = x.reshape([batch, this.#groups, (channels / this.#groups) * sizeOf(rest)]);
      const planes = standardize(groups, this.#eps, true).reshape([batch, channels, sizeOf(rest)]);
      return scaleAndShift(planes, weight?.unsqueeze(1), bias?.unsqueeze(1)).reshape(x.shape);
    });
  }
}
