import { lax } from "@jax-js/jax";
import { wholeNumber } from "../../../common/arguments.js";
import { type Shape, sizeOf } from "../../engine/graph/graph.js";
import { randomNormal, randomUniform } from "../../engine/random.js";
import { checkIndices } from "../../engine/tensor/functions.js";
import type { JaxFunction } from "../../engine/tensor/jax.js";
import { jaxOp, type Tensor } from "../../engine/tensor/tensor.js";
import { Parameter } from "../../engine/tensor/variable.js";
import { Module } from "../module.js";

/** @internal PyTorch's default for linear and convolution layers: uniform within ±1/√fanIn. */
export function initialParameter(shape: Shape, fanIn: number): Parameter {
  const bound = 1 / Math.sqrt(fanIn);
  return new Parameter(shape, randomUniform(sizeOf(shape), -bound, bound));
}

const timesTransposed: JaxFunction = (x, weight) =>
  lax.dot(x!, weight!, { lhsContractingDims: [-1], rhsContractingDims: [1] });

/** `input` × `weight`ᵀ + `bias`, over the last axis. */
export function linear(input: Tensor, weight: Tensor, bias?: Tensor): Tensor {
  if (input.shape.at(-1) !== weight.shape[1]) {
    throw new RangeError(`a linear layer of ${weight.shape[1]} input features cannot take ${input}`);
  }
  const product = jaxOp(timesTransposed, input.float(), weight);
  return bias ? product.add(bias) : product;
}

export class Linear extends Module {
  weight: Parameter;
  bias: Parameter | undefined;

  constructor(inFeatures: number, outFeatures: number, { bias = true }: { bias?: boolean } = {}) {
    super();
    const shape = [wholeNumber("outFeatures", outFeatures, 1), wholeNumber("inFeatures", inFeatures, 1)];
    this.weight = initialParameter(shape, inFeatures);
    this.bias = bias ? initialParameter([outFeatures], inFeatures) : undefined;
  }

  forward(input: Tensor): Tensor {
    return linear(input, this.weight, this.bias);
  }
}

export class Embedding extends Module {
  weight: Parameter;

  constructor(count: number, dimensions: number) {
    super();
    const shape = [
      wholeNumber("an embedding's count", count, 1),
      wholeNumber("an embedding's dimensions", dimensions, 1),
    ];
    this.weight = new Parameter(shape, randomNormal(count * dimensions));
  }

  forward(indices: Tensor): Tensor {
    checkIndices(indices, this.weight.shape[0]!, "embedding index");
    return this.weight.indexSelect(0, indices);
  }
}
