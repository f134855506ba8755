import { range } from "../../engine/graph/graph.js";
import { evenWindows, resample, type Taps } from "../../engine/tensor/fused/resample.js";
import { operation, type Tensor } from "../../engine/tensor/tensor.js";
import {
  checkOptions,
  checkTensor,
  finiteNumber,
  flag,
  floating,
  listPerAxis,
  oneOf,
  perAxis,
  type Sizes,
  soleInput,
} from "../arguments.js";
import { Module } from "../module.js";

const MODES = ["nearest", "nearest-exact", "linear", "bilinear", "trilinear", "bicubic", "area"] as const;
type Mode = (typeof MODES)[number];

/** The modes that blend neighbours, and how many spatial axes each is for. */
const BLENDED_AXES: Partial<Record<Mode, number>> = { linear: 1, bilinear: 2, trilinear: 3, bicubic: 2 };

export interface InterpolateOptions {
  /** The output's spatial size. Give either this or `scaleFactor`. */
  size?: Sizes;
  scaleFactor?: Sizes;
  /** Default: `nearest`. */
  mode?: Mode;
  /** Lines up the centres of the corner pixels, rather than their outer edges. Default: false. */
  alignCorners?: boolean;
}

function checkSettings(what: string, options: InterpolateOptions, extra: never[]): void {
  checkOptions(what, options, ["size", "scaleFactor", "mode", "alignCorners"], extra);
  const { size, scaleFactor, mode = "nearest", alignCorners = false } = options;
  if ((size === undefined) === (scaleFactor === undefined))
    throw new TypeError(`${what} needs size or scaleFactor, but not both`);
  if (!BLENDED_AXES[oneOf("mode", mode, MODES)] && flag("alignCorners", alignCorners)) {
    throw new TypeError(`alignCorners has no meaning in the mode ${mode}`);
  }
}

/** Keys' cubic kernel, with PyTorch's coefficient of −0.75. */
function cubic(distance: number): number {
  return distance <= 1
    ? (1.25 * distance - 2.25) * distance ** 2 + 1
    : -0.75 * (((distance - 5) * distance + 8) * distance - 4);
}

/** `step` is how far apart the outputs lie among the inputs. PyTorch finds positions in float32, and so do we. */
function tapsFor(inputs: number, outputs: number, step: number, { mode, alignCorners }: InterpolateOptions): Taps {
  if (mode === "area") return evenWindows(inputs, outputs);
  const tap = (index: number, weight = 1) => ({ index: Math.min(Math.max(index, 0), inputs - 1), weight });
  const scale = Math.fround(alignCorners ? (inputs - 1) / Math.max(outputs - 1, 1) : step);
  const scaled = (place: number): number => Math.fround(place * scale);
  // The special cases for equal and doubled sizes, and the taps of weight 0, which spread a NaN, are PyTorch's.
  return range(outputs).map((output) => {
    if (mode === "nearest-exact") return [tap(Math.floor(scaled(output + 0.5)))];
    if (mode === undefined || mode === "nearest") {
      const isPlain = outputs === inputs || outputs === 2 * inputs;
      return [tap(Math.floor(isPlain ? (output * inputs) / outputs : scaled(output)))];
    }
    const position = alignCorners ? scaled(output) : Math.fround((output + 0.5) * scale - 0.5);
    if (mode === "bicubic") {
      const neighbours = [-1, 0, 1, 2].map((offset) => Math.floor(position) + offset);
      return neighbours.map((index) => tap(index, cubic(Math.abs(position - index))));
    }
    if (outputs === inputs) return [tap(output), tap(output, 0)];
    const before = Math.max(Math.floor(position), 0);
    const beyond = Math.max(position - before, 0);
    return [tap(before, 1 - beyond), tap(before + 1, beyond)];
  });
}

/** Resizes the axes of [batch, channels, …] that follow the channels. */
export function interpolate(input: Tensor, options: InterpolateOptions, ...extra: never[]): Tensor {
  checkSettings("interpolate", options, extra);
  const { size, scaleFactor, mode = "nearest" } = options;
  const sizes = checkTensor("the input of interpolate", input).shape.slice(2);
  if (sizes.length === 0 || sizes.length !== (BLENDED_AXES[mode] ?? sizes.length)) {
    const axes = BLENDED_AXES[mode] ?? "one or more";
    throw new RangeError(`${mode} interpolation takes [batch, channels] and ${axes} further axes, but got ${input}`);
  }
  const factors =
    scaleFactor === undefined
      ? undefined
      : listPerAxis("scaleFactor", scaleFactor, sizes.length).map((factor) => finiteNumber("scaleFactor", factor, 0));
  const wanted = factors?.map((factor, axis) => Math.floor(factor * sizes[axis]!)) ?? size!;
  const taps = perAxis("the interpolated size", wanted, sizes.length, 1).map((outputs, axis) => {
    const inputs = sizes[axis]!;
    return tapsFor(inputs, outputs, factors ? 1 / factors[axis]! : inputs / outputs, options);
  });
  return operation("interpolate", [floating(input)], (x) => resample(x, taps));
}

/** `interpolate` as a layer. */
export class Upsample extends Module {
  readonly #options: InterpolateOptions;

  constructor(options: InterpolateOptions, ...extra: never[]) {
    super();
    checkSettings("Upsample", options, extra);
    this.#options = { ...options };
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    return interpolate(soleInput(this, input, extra), this.#options);
  }
}
