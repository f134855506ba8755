import { checkNoMoreArguments } from "../../../common/arguments.js";
import { bernoulli } from "../../engine/tensor/functions.js";
import { operation, type Tensor } from "../../engine/tensor/tensor.js";
import { watch } from "../../engine/tensor/trace.js";
import { finiteNumber, soleInput } from "../arguments.js";
import { Module } from "../module.js";

/** @internal */
export function dropout(input: Tensor, probability: number): Tensor {
  if (finiteNumber("a dropout probability", probability, 0, 1) === 0) return input;
  const kept = 1 - probability;
  return operation("dropout", [input], (x) => x.mul(bernoulli(x.shape, kept).float()).mul(kept > 0 ? 1 / kept : 0));
}

/** Which elements it drops depends only on the seed, the step, the rank and its place in the model. */
export class Dropout extends Module {
  constructor(
    public probability = 0.5,
    ...extra: never[]
  ) {
    super();
    checkNoMoreArguments("Dropout(probability)", extra);
    finiteNumber("a dropout probability", probability, 0, 1);
  }

  /** @internal The probability in the current mode. */
  get currentProbability(): number {
    return this.training ? watch(() => this.probability) : 0;
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    return dropout(soleInput(this, input, extra), this.currentProbability);
  }
}
