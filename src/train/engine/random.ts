import { wholeNumber } from "../../common/arguments.js";
import { Random } from "../../worker/data/random.js";

let seed = 0;
let initialValues = new Random("weights", seed);

/** Restarts the stream that layers draw their first weights from, and seeds trainers made later. The default is 0. */
export function manualSeed(value: number): void {
  seed = wholeNumber("a seed", value, 0);
  initialValues = new Random("weights", seed);
}

export function currentSeed(): number {
  return seed;
}

/** Seeded numbers for a new parameter, spread evenly from `low` to `high`. */
export function randomUniform(count: number, low = 0, high = 1): Float32Array {
  return new Float32Array(count).map(() => low + (high - low) * initialValues.uniform());
}

/** Seeded numbers for a new parameter, normally distributed around 0. */
export function randomNormal(count: number, deviation = 1): Float32Array {
  return new Float32Array(count).map(() => deviation * initialValues.normal());
}
