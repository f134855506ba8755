import { runtimeScalar } from "../../engine/tensor/functions.js";
import type { Tensor } from "../../engine/tensor/tensor.js";
import { assign } from "../../engine/tensor/variable.js";
import { checkRange, Optimizer, type ParameterGroups, type Slot } from "./optimizer.js";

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

function prepare({ momentum, dampening, weightDecay, nesterov }: Settings): string[] {
  for (const [name, value] of Object.entries({ momentum, dampening, weightDecay })) checkRange(name, value);
  if (nesterov && (momentum === 0 || dampening !== 0)) throw new RangeError("nesterov needs momentum and no dampening");
  return momentum > 0 ? ["momentum_buffer"] : [];
}

export class SGD extends Optimizer<Settings> {
  constructor(parameters: ParameterGroups<SgdOptions>, options: SgdOptions = {}) {
    super(parameters, DEFAULTS, options, prepare);
  }

  /** @internal */
  update(slot: Slot<Settings>, gradient: Tensor, lr: () => number): void {
    const { parameter, settings, moments } = slot;
    const { momentum, dampening, weightDecay, nesterov } = settings;
    let direction = weightDecay > 0 ? gradient.add(parameter.mul(weightDecay)) : gradient;
    if (moments.momentum_buffer) {
      const fresh =
        dampening > 0 ? direction.mul(runtimeScalar(() => (slot.steps === 0 ? 1 : 1 - dampening))) : direction;
      const velocity = moments.momentum_buffer.mul(momentum).add(fresh);
      assign(moments.momentum_buffer, velocity);
      direction = nesterov ? direction.add(velocity.mul(momentum)) : velocity;
    }
    assign(parameter, parameter.sub(direction.mul(runtimeScalar(lr))));
  }
}
