import { lax } from "@jax-js/jax";
import { wholeNumber } from "../../../common/arguments.js";
import { range, sizeOf } from "../../engine/graph/graph.js";
import { jaxOp, type Tensor } from "../../engine/tensor/tensor.js";
import type { Parameter } from "../../engine/tensor/variable.js";
import { Module } from "../module.js";
import { initialParameter } from "./linear.js";

/** One number for all spatial axes, or one for each. */
export type Sizes = number | readonly number[];

export interface ConvOptions {
  stride?: Sizes;
  padding?: Sizes;
  dilation?: Sizes;
  groups?: number;
  bias?: boolean;
}

/** @internal */
export function perAxis(what: string, sizes: Sizes, axes: number, min: number): number[] {
  const list = typeof sizes === "object" ? sizes : range(axes).map(() => sizes);
  if (list.length !== axes) throw new RangeError(`${what} must be one number or ${axes}, but is [${list}]`);
  return list.map((size) => wholeNumber(what, size, min));
}

abstract class Convolution extends Module {
  weight: Parameter;
  bias: Parameter | undefined;
  readonly #stride: number[];
  readonly #padding: [number, number][];
  readonly #dilation: number[];
  readonly #groups: number;

  constructor(axes: number, inChannels: number, outChannels: number, kernelSize: Sizes, options: ConvOptions) {
    super();
    const { stride = 1, padding = 0, dilation = 1, groups = 1, bias = true } = options;
    this.#stride = perAxis("stride", stride, axes, 1);
    this.#padding = perAxis("padding", padding, axes, 0).map((width) => [width, width]);
    this.#dilation = perAxis("dilation", dilation, axes, 1);
    this.#groups = wholeNumber("groups", groups, 1);
    if (wholeNumber("inChannels", inChannels, 1) % groups || wholeNumber("outChannels", outChannels, 1) % groups) {
      throw new RangeError(`${groups} groups do not divide both ${inChannels} and ${outChannels} channels`);
    }
    const filter = [inChannels / groups, ...perAxis("kernelSize", kernelSize, axes, 1)];
    this.weight = initialParameter([outChannels, ...filter], sizeOf(filter));
    this.bias = bias ? initialParameter([outChannels], sizeOf(filter)) : undefined;
  }

  forward(input: Tensor): Tensor {
    const { shape } = this.weight;
    const channels = shape[1]! * this.#groups;
    if (input.shape.length !== shape.length || input.shape[1] !== channels) {
      const expected = `[batch, ${channels}, ${shape.length === 3 ? "length" : "height, width"}]`;
      throw new RangeError(`this convolution takes ${expected}, but got ${input}`);
    }
    const options = { rhsDilation: this.#dilation, featureGroupCount: this.#groups };
    const output = jaxOp(
      (x, w) => lax.convGeneralDilated(x!, w!, this.#stride, this.#padding, options),
      input.float(),
      this.weight,
    );
    return this.bias ? output.add(this.bias.reshape([-1, ...this.#stride.map(() => 1)])) : output;
  }
}

export class Conv1d extends Convolution {
  constructor(inChannels: number, outChannels: number, kernelSize: Sizes, options: ConvOptions = {}) {
    super(1, inChannels, outChannels, kernelSize, options);
  }
}

export class Conv2d extends Convolution {
  constructor(inChannels: number, outChannels: number, kernelSize: Sizes, options: ConvOptions = {}) {
    super(2, inChannels, outChannels, kernelSize, options);
  }
}
