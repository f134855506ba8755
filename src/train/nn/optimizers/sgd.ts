import { checkRange, Optimizer, type ParameterGroups, type UpdateRule } from "./optimizer.js";

export interface SgdOptions {
  /** Default: 0.001. */
  lr?: number;
  momentum?: number;
  dampening?: number;
  weightDecay?: number;
  nesterov?: boolean;
}

type Settings = Required<SgdOptions>;

const DEFAULTS: Settings = { lr: 1e-3, momentum: 0, dampening: 0, weightDecay: 0, nesterov: false };

const RULE: UpdateRule<Settings> = {
  kernel: "sgd",

  momentsFor({ momentum, dampening, weightDecay, nesterov }) {
    for (const [name, value] of Object.entries({ momentum, dampening, weightDecay })) checkRange(name, value);
    if (nesterov && (momentum === 0 || dampening !== 0)) {
      throw new RangeError("nesterov needs momentum and no dampening");
    }
    return momentum > 0 ? ["momentum_buffer"] : [];
  },

  // As in PyTorch, the first gradient is not dampened.
  coefficients({ momentum, dampening, weightDecay, nesterov }, steps, lr) {
    return [weightDecay, lr, momentum, steps === 0 ? 1 : 1 - dampening, ...(nesterov ? [1, momentum] : [0, 1])];
  },

  trace([lr, momentum, gradientInVelocity, gradientInStep, velocityInStep], weights, gradient, [previous]) {
    if (!previous) return [weights.sub(gradient.mul(lr!))];
    const velocity = previous.mul(momentum!).add(gradient.mul(gradientInVelocity!));
    return [weights.sub(gradient.mul(gradientInStep!).add(velocity.mul(velocityInStep!)).mul(lr!)), velocity];
  },
};

export class SGD extends Optimizer<Settings> {
  constructor(parameters: ParameterGroups<SgdOptions>, options: SgdOptions = {}, ...extra: never[]) {
    super(parameters, RULE, DEFAULTS, options, extra);
  }
}
