import { range, type Shape, sameShape } from "../../engine/graph/graph.js";
import type { Tensor } from "../../engine/tensor/tensor.js";
import { Parameter } from "../../engine/tensor/variable.js";
import { Module } from "../module.js";

export class LayerNorm extends Module {
  weight: Parameter | undefined;
  bias: Parameter | undefined;
  readonly #shape: Shape;
  readonly #eps: number;

  /** `shape` is that of the last axes, which are normalised together. */
  constructor(shape: number | Shape, { eps = 1e-5, affine = true }: { eps?: number; affine?: boolean } = {}) {
    super();
    this.#shape = [shape].flat();
    this.#eps = eps;
    this.weight = affine ? new Parameter(this.#shape, 1) : undefined;
    this.bias = affine ? new Parameter(this.#shape, 0) : undefined;
  }

  forward(input: Tensor): Tensor {
    if (!sameShape(input.shape.slice(-this.#shape.length), this.#shape)) {
      throw new RangeError(`a layer norm over [${this.#shape}] cannot take ${input}`);
    }
    const axes = range(this.#shape.length).map((axis) => axis - this.#shape.length);
    const centred = input.sub(input.mean(axes, true));
    const normalised = centred.mul(centred.square().mean(axes, true).add(this.#eps).pow(-0.5));
    return this.weight && this.bias ? normalised.mul(this.weight).add(this.bias) : normalised;
  }
}
