import { checkNoMoreArguments, wholeNumber } from "../../../common/arguments.js";
import { where } from "../../engine/tensor/functions.js";
import { operation, type Tensor } from "../../engine/tensor/tensor.js";
import { checkLayerOptions, finiteNumber, oneOf, soleInput } from "../arguments.js";
import { Module } from "../module.js";

abstract class WithoutSettings extends Module {
  constructor(...extra: never[]) {
    super();
    checkLayerOptions(new.target, Object.getPrototypeOf(new.target) !== WithoutSettings, {}, [], extra);
  }
}

export class ReLU extends WithoutSettings {
  forward(input: Tensor, ...extra: never[]): Tensor {
    return soleInput(this, input, extra).relu();
  }
}

export class SiLU extends WithoutSettings {
  forward(input: Tensor, ...extra: never[]): Tensor {
    return soleInput(this, input, extra).silu();
  }
}

export class Sigmoid extends WithoutSettings {
  forward(input: Tensor, ...extra: never[]): Tensor {
    return soleInput(this, input, extra).sigmoid();
  }
}

export class Tanh extends WithoutSettings {
  forward(input: Tensor, ...extra: never[]): Tensor {
    return soleInput(this, input, extra).tanh();
  }
}

export class LeakyReLU extends Module {
  constructor(
    readonly negativeSlope = 0.01,
    ...extra: never[]
  ) {
    super();
    checkNoMoreArguments("LeakyReLU(negativeSlope)", extra);
    finiteNumber("negativeSlope", negativeSlope);
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    return operation("leakyRelu", [soleInput(this, input, extra)], (x) => where(x.gt(0), x, x.mul(this.negativeSlope)));
  }
}

/** The exact form, unless `approximate` is `tanh`. */
export class GELU extends Module {
  readonly #approximate: "none" | "tanh";

  constructor(options: { approximate?: "none" | "tanh" } = {}, ...extra: never[]) {
    super();
    checkLayerOptions(new.target, new.target !== GELU, options, ["approximate"], extra);
    this.#approximate = oneOf("approximation", options.approximate ?? "none", ["none", "tanh"]);
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    return soleInput(this, input, extra).gelu({ approximate: this.#approximate });
  }
}

/** Joins the axes from `start` to `end`, which by default are all but the batch's. */
export class Flatten extends Module {
  readonly #axes: [start: number, end?: number];

  constructor(start = 1, end?: number, ...extra: never[]) {
    super();
    checkNoMoreArguments("Flatten(start, end)", extra);
    this.#axes = [wholeNumber("Flatten's start", start, -64, 63), end && wholeNumber("Flatten's end", end, -64, 63)];
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    return soleInput(this, input, extra).flatten(...this.#axes);
  }
}
