import { runtimeScalar } from "../../engine/tensor/functions.js";
import type { Tensor } from "../../engine/tensor/tensor.js";
import { assign } from "../../engine/tensor/variable.js";
import { checkRange, Optimizer, type ParameterGroups, type Slot } from "./optimizer.js";

export interface AdamOptions {
  /** Default: 0.001. */
  lr?: number;
  /** Default: 0.9 and 0.999. */
  betas?: readonly [number, number];
  /** Default: 1e-8. */
  eps?: number;
  /** Default: 0 for Adam, 0.01 for AdamW. */
  weightDecay?: number;
}

type Settings = Required<AdamOptions>;

const DEFAULTS: Settings = { lr: 1e-3, betas: [0.9, 0.999], eps: 1e-8, weightDecay: 0 };

function prepare({ betas, eps, weightDecay }: Settings): string[] {
  for (const index of [0, 1]) checkRange(`betas[${index}]`, betas[index]!, 1);
  checkRange("eps", eps);
  checkRange("weightDecay", weightDecay);
  return ["exp_avg", "exp_avg_sq"];
}

/** Updates the moments, and gives what to take from the parameter. Both bias corrections are folded into scalars. */
function adamStep(slot: Slot<Settings>, gradient: Tensor, lr: () => number): Tensor {
  const {
    betas: [beta1, beta2],
    eps,
  } = slot.settings;
  const { exp_avg: first, exp_avg_sq: second } = slot.moments;
  const mean = first!.mul(beta1).add(gradient.mul(1 - beta1));
  const meanSquare = second!.mul(beta2).add(gradient.square().mul(1 - beta2));
  assign(first!, mean);
  assign(second!, meanSquare);
  const correction = (beta: number): number => 1 - beta ** (slot.steps + 1);
  const denominator = meanSquare.sqrt().add(runtimeScalar(() => eps * Math.sqrt(correction(beta2))));
  return mean.div(denominator).mul(runtimeScalar(() => (lr() * Math.sqrt(correction(beta2))) / correction(beta1)));
}

export class Adam extends Optimizer<Settings> {
  constructor(parameters: ParameterGroups<AdamOptions>, options: AdamOptions = {}) {
    super(parameters, DEFAULTS, options, prepare);
  }

  /** @internal */
  update(slot: Slot<Settings>, gradient: Tensor, lr: () => number): void {
    const {
      parameter,
      settings: { weightDecay },
    } = slot;
    const decayed = weightDecay > 0 ? gradient.add(parameter.mul(weightDecay)) : gradient;
    assign(parameter, parameter.sub(adamStep(slot, decayed, lr)));
  }
}

/** Adam whose weight decay shrinks the parameters directly, rather than through the gradient. */
export class AdamW extends Optimizer<Settings> {
  constructor(parameters: ParameterGroups<AdamOptions>, options: AdamOptions = {}) {
    super(parameters, { ...DEFAULTS, weightDecay: 0.01 }, options, prepare);
  }

  /** @internal */
  update(slot: Slot<Settings>, gradient: Tensor, lr: () => number): void {
    const {
      parameter,
      settings: { weightDecay },
    } = slot;
    const decayed = weightDecay > 0 ? parameter.mul(runtimeScalar(() => 1 - lr() * weightDecay)) : parameter;
    assign(parameter, decayed.sub(adamStep(slot, gradient, lr)));
  }
}
