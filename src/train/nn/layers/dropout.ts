import { Random } from "../../../worker/data/random.js";
import { type Tensor, tensorOf } from "../../engine/tensor/tensor.js";
import { currentTrace, watch } from "../../engine/tensor/trace.js";
import { Module } from "../module.js";

/** Draws the gaps between dropped elements, which takes fewer random numbers than one for each element. */
function fillMask(mask: Float32Array, probability: number, random: Random): void {
  mask.fill(1 / (1 - probability));
  const gap = (): number => Math.floor(Math.log(1 - random.uniform()) / Math.log1p(-probability));
  for (let index = gap(); index < mask.length; index += 1 + gap()) mask[index] = 0;
}

/** Which elements it drops depends only on the seed, the step, the rank and its place in the model. */
export class Dropout extends Module {
  constructor(public probability = 0.5) {
    super();
    if (!(probability >= 0 && probability <= 1)) {
      throw new RangeError(`a dropout probability must be from 0 to 1, but is ${probability}`);
    }
  }

  forward(input: Tensor): Tensor {
    const probability = watch(() => this.probability);
    if (!this.training || probability === 0) return input;
    const trace = currentTrace();
    const place = trace.randomDraws++;
    const mask = trace.input({ shape: input.shape, dtype: "float32" }, (target, { stream }) =>
      fillMask(target as Float32Array, probability, new Random("dropout", ...stream, place)),
    );
    return input.mul(tensorOf(mask));
  }
}
