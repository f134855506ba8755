import { checkNoMoreArguments, wholeNumber } from "../../../common/arguments.js";
import { checkRange } from "./optimizer.js";

/** Gives the factor on the learning rate from the number of steps taken so far. It has no state to save. */
export type Schedule = (step: number) => number;

/** Multiplies by `gamma` every `stepSize` steps, as PyTorch's StepLR. */
export function stepDecay(stepSize: number, gamma = 0.1, ...extra: never[]): Schedule {
  checkNoMoreArguments("stepDecay(stepSize, gamma)", extra);
  wholeNumber("stepSize", stepSize, 1);
  checkRange("gamma", gamma);
  return (step) => gamma ** Math.floor(step / stepSize);
}

/** Multiplies by `gamma` at each milestone, as MultiStepLR. */
export function multiStepDecay(milestones: readonly number[], gamma = 0.1, ...extra: never[]): Schedule {
  checkNoMoreArguments("multiStepDecay(milestones, gamma)", extra);
  if (!Array.isArray(milestones)) throw new TypeError(`milestones must be a list of steps, but is ${milestones}`);
  checkRange("gamma", gamma);
  return (step) => gamma ** milestones.filter((milestone) => milestone <= step).length;
}

/** Half a cosine from 1 down to `finalFactor`, as CosineAnnealingLR. It stays there after `steps`. */
export function cosineDecay(steps: number, finalFactor = 0, ...extra: never[]): Schedule {
  checkNoMoreArguments("cosineDecay(steps, finalFactor)", extra);
  wholeNumber("steps", steps, 1);
  checkRange("finalFactor", finalFactor);
  return (step) => finalFactor + ((1 - finalFactor) * (1 + Math.cos(Math.PI * Math.min(step / steps, 1)))) / 2;
}

/** Rises in a line from 1 / `steps` to 1, then starts `next` from its own step 0. */
export function warmup(steps: number, next: Schedule = () => 1, ...extra: never[]): Schedule {
  checkNoMoreArguments("warmup(steps, next)", extra);
  wholeNumber("steps", steps, 0);
  if (typeof next !== "function")
    throw new TypeError("what follows a warmup must be a schedule, such as cosineDecay(1000)");
  return (step) => (step < steps ? (step + 1) / steps : next(step - steps));
}
