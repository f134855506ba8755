import { checkRange, Optimizer, type ParameterGroups, type UpdateRule } from "./optimizer.js";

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

function adamRule(decay: "through the gradient" | "directly"): UpdateRule<Settings> {
  return {
    kernel: "adam",

    momentsFor({ betas, eps, weightDecay }) {
      if (betas?.length !== 2) throw new TypeError(`betas must be two numbers, but is ${betas}`);
      for (const index of [0, 1]) checkRange(`betas[${index}]`, betas[index]!, 1);
      checkRange("eps", eps);
      checkRange("weightDecay", weightDecay);
      return ["exp_avg", "exp_avg_sq"];
    },

    // Both bias corrections are folded into eps and the step size.
    coefficients({ betas: [beta1, beta2], eps, weightDecay }, steps, lr) {
      const [l2, shrink] = decay === "directly" ? [0, 1 - lr * weightDecay] : [weightDecay, 1];
      const [first, second] = [1 - beta1 ** (steps + 1), Math.sqrt(1 - beta2 ** (steps + 1))];
      return [l2, beta1, 1 - beta1, beta2, 1 - beta2, eps * second, (lr * second) / first, shrink];
    },

    trace([beta1, rest1, beta2, rest2, eps, stepSize, shrink], weights, gradient, [first, second]) {
      const mean = first!.mul(beta1!).add(gradient.mul(rest1!));
      const meanSquare = second!.mul(beta2!).add(gradient.square().mul(rest2!));
      return [weights.mul(shrink!).sub(mean.div(meanSquare.sqrt().add(eps!)).mul(stepSize!)), mean, meanSquare];
    },
  };
}

export class Adam extends Optimizer<Settings> {
  constructor(parameters: ParameterGroups<AdamOptions>, options: AdamOptions = {}, ...extra: never[]) {
    super(parameters, adamRule("through the gradient"), DEFAULTS, options, extra);
  }
}

/** Adam whose weight decay shrinks the parameters directly, rather than through the gradient. */
export class AdamW extends Optimizer<Settings> {
  constructor(parameters: ParameterGroups<AdamOptions>, options: AdamOptions = {}, ...extra: never[]) {
    super(parameters, adamRule("directly"), { ...DEFAULTS, weightDecay: 0.01 }, options, extra);
  }
}
