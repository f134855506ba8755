import { wholeNumber } from "../../../common/arguments.js";
import { type Shape, sizeOf } from "../../engine/graph/graph.js";
import { conv, convTranspose } from "../../engine/tensor/fused/convolution.js";
import { operation, type Tensor } from "../../engine/tensor/tensor.js";
import type { Parameter } from "../../engine/tensor/variable.js";
import {
  checkLayerOptions,
  checkOptions,
  flag,
  floating,
  oneOf,
  perAxis,
  type Sizes,
  soleInput,
} from "../arguments.js";
import { Module } from "../module.js";
import { initialParameter } from "./linear.js";
import { pad } from "./padding.js";

interface SharedOptions {
  stride?: Sizes;
  dilation?: Sizes;
  groups?: number;
  bias?: boolean;
}

export interface ConvOptions extends SharedOptions {
  padding?: Sizes | "same" | "valid";
  /** What the padding holds. Default: `zeros`. */
  paddingMode?: "zeros" | "reflect" | "replicate" | "circular";
}

export interface ConvTransposeOptions extends SharedOptions {
  /** How much is cut from each side of the output. */
  padding?: Sizes;
  /** How much is added to the end of each axis of the output. */
  outputPadding?: Sizes;
}

/** What both directions need of their arguments. */
interface Settings {
  kernel: number[];
  strides: number[];
  dilations: number[];
  groups: number;
  /** How far apart the kernel's first and last taps are. */
  spans: number[];
}

const SHARED_OPTIONS = ["stride", "padding", "dilation", "groups", "bias"] as const;

function settingsOf(axes: number, channels: [number, number], kernelSize: Sizes, options: SharedOptions): Settings {
  const groups = wholeNumber("groups", options.groups ?? 1, 1);
  if (wholeNumber("inChannels", channels[0], 1) % groups || wholeNumber("outChannels", channels[1], 1) % groups) {
    throw new RangeError(`${groups} groups do not divide both ${channels[0]} and ${channels[1]} channels`);
  }
  const kernel = perAxis("kernelSize", kernelSize, axes, 1);
  const dilations = perAxis("dilation", options.dilation ?? 1, axes, 1);
  const spans = kernel.map((size, axis) => (size - 1) * dilations[axis]!);
  return { kernel, strides: perAxis("stride", options.stride ?? 1, axes, 1), dilations, groups, spans };
}

function checkImages(input: Tensor, channels: number, axes: number): void {
  if (input.shape.length === axes + 2 && input.shape[1] === channels) return;
  const expected = `[batch, ${channels}, ${axes === 1 ? "length" : "height, width"}]`;
  throw new RangeError(`this convolution takes ${expected}, but got ${input}`);
}

function resultShape(input: Tensor, channels: number, sizeFor: (size: number, axis: number) => number): Shape {
  const sizes = input.shape.slice(2).map(sizeFor);
  if (sizes.every((size) => size > 0)) return [input.shape[0]!, channels, ...sizes];
  throw new RangeError(`${input} is too small for this convolution, whose output would be [${sizes}]`);
}

function withBias(output: Tensor, bias?: Tensor): Tensor {
  return bias ? output.add(bias.reshape([bias.size, ...output.shape.slice(2).map(() => 1)])) : output;
}

/** Before and after each spatial axis. */
function paddingOf({ padding = 0 }: ConvOptions, { spans, strides }: Settings): [number, number][] {
  if (typeof padding !== "string") return perAxis("padding", padding, spans.length, 0).map((width) => [width, width]);
  if (oneOf("padding", padding, ["same", "valid"]) === "valid") return spans.map(() => [0, 0]);
  if (strides.some((stride) => stride > 1))
    throw new RangeError(`padding "same" needs a stride of 1, not [${strides}]`);
  return spans.map((span) => [Math.floor(span / 2), Math.ceil(span / 2)]);
}

abstract class Convolution extends Module {
  weight: Parameter;
  bias: Parameter | undefined;
  readonly #settings: Settings;
  readonly #padding: [number, number][];
  readonly #paddingMode: NonNullable<ConvOptions["paddingMode"]>;

  constructor(axes: number, channels: [number, number], kernelSize: Sizes, options: ConvOptions, extra: never[]) {
    super();
    const isSubclass = Object.getPrototypeOf(new.target) !== Convolution;
    checkLayerOptions(new.target, isSubclass, options, [...SHARED_OPTIONS, "paddingMode"], extra);
    const { bias = true, paddingMode = "zeros" } = options;
    this.#settings = settingsOf(axes, channels, kernelSize, options);
    this.#padding = paddingOf(options, this.#settings);
    this.#paddingMode = oneOf("paddingMode", paddingMode, ["zeros", "reflect", "replicate", "circular"]);
    const filter = [channels[0] / this.#settings.groups, ...this.#settings.kernel];
    this.weight = initialParameter([channels[1], ...filter], sizeOf(filter));
    this.bias = flag("bias", bias) ? initialParameter([channels[1]], sizeOf(filter)) : undefined;
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    const { strides, dilations, groups, spans } = this.#settings;
    const [weightShape, widths, mode] = [this.weight.shape, this.#padding, this.#paddingMode];
    checkImages(soleInput(this, input, extra), weightShape[1]! * groups, strides.length);
    const outputShape = resultShape(input, weightShape[0]!, (size, axis) =>
      Math.ceil((size + widths[axis]![0] + widths[axis]![1] - spans[axis]!) / strides[axis]!),
    );
    const images = mode === "zeros" ? input : pad(input, widths.toReversed().flat(), { mode });
    const padding = widths.map(([before]) => (mode === "zeros" ? before : 0));
    const geometry = { imageShape: images.shape, weightShape, outputShape, groups, strides, dilations, padding };
    return operation("conv", [floating(images), this.weight, this.bias], (x, weight, bias) =>
      withBias(conv(x, weight, geometry), bias),
    );
  }
}

abstract class TransposedConvolution extends Module {
  weight: Parameter;
  bias: Parameter | undefined;
  readonly #settings: Settings;
  readonly #padding: number[];
  readonly #outputPadding: number[];

  constructor(
    axes: number,
    channels: [number, number],
    kernelSize: Sizes,
    options: ConvTransposeOptions,
    extra: never[],
  ) {
    super();
    checkOptions(`ConvTranspose${axes}d`, options, [...SHARED_OPTIONS, "outputPadding"], extra);
    this.#settings = settingsOf(axes, channels, kernelSize, options);
    const { kernel, strides, dilations, groups } = this.#settings;
    this.#padding = perAxis("padding", options.padding ?? 0, axes, 0);
    this.#outputPadding = perAxis("outputPadding", options.outputPadding ?? 0, axes, 0);
    if (this.#outputPadding.some((width, axis) => width >= Math.max(strides[axis]!, dilations[axis]!))) {
      throw new RangeError(
        `outputPadding must be less than the stride or the dilation, but is [${this.#outputPadding}]`,
      );
    }
    const filter = [channels[1] / groups, ...kernel];
    this.weight = initialParameter([channels[0], ...filter], sizeOf(filter));
    this.bias = flag("bias", options.bias ?? true) ? initialParameter([channels[1]], sizeOf(filter)) : undefined;
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    const { strides, dilations, groups, spans } = this.#settings;
    const [weightShape, padding] = [this.weight.shape, this.#padding];
    checkImages(soleInput(this, input, extra), weightShape[0]!, strides.length);
    const imageShape = resultShape(
      input,
      weightShape[1]! * groups,
      (size, axis) => (size - 1) * strides[axis]! + spans[axis]! + 1 - 2 * padding[axis]! + this.#outputPadding[axis]!,
    );
    const geometry = { imageShape, weightShape, outputShape: input.shape, groups, strides, dilations, padding };
    return operation("convTranspose", [floating(input), this.weight, this.bias], (x, weight, bias) =>
      withBias(convTranspose(x, weight, geometry), bias),
    );
  }
}

export class Conv1d extends Convolution {
  constructor(inChannels: number, outChannels: number, kernel: Sizes, options: ConvOptions = {}, ...extra: never[]) {
    super(1, [inChannels, outChannels], kernel, options, extra);
  }
}

export class Conv2d extends Convolution {
  constructor(inChannels: number, outChannels: number, kernel: Sizes, options: ConvOptions = {}, ...extra: never[]) {
    super(2, [inChannels, outChannels], kernel, options, extra);
  }
}

export class ConvTranspose1d extends TransposedConvolution {
  constructor(
    inChannels: number,
    outChannels: number,
    kernel: Sizes,
    options: ConvTransposeOptions = {},
    ...extra: never[]
  ) {
    super(1, [inChannels, outChannels], kernel, options, extra);
  }
}

export class ConvTranspose2d extends TransposedConvolution {
  constructor(
    inChannels: number,
    outChannels: number,
    kernel: Sizes,
    options: ConvTransposeOptions = {},
    ...extra: never[]
  ) {
    super(2, [inChannels, outChannels], kernel, options, extra);
  }
}
