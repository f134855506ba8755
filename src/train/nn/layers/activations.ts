import { where } from "../../engine/tensor/functions.js";
import type { Tensor } from "../../engine/tensor/tensor.js";
import { Module } from "../module.js";

export class ReLU extends Module {
  forward(input: Tensor): Tensor {
    return input.relu();
  }
}

export class LeakyReLU extends Module {
  constructor(readonly negativeSlope = 0.01) {
    super();
  }

  forward(input: Tensor): Tensor {
    return where(input.gt(0), input, input.mul(this.negativeSlope));
  }
}

/** The exact form, which is PyTorch's default. */
export class GELU extends Module {
  forward(input: Tensor): Tensor {
    return input.mul(input.mul(Math.SQRT1_2).erf().add(1).mul(0.5));
  }
}

export class SiLU extends Module {
  forward(input: Tensor): Tensor {
    return input.mul(input.sigmoid());
  }
}

export class Sigmoid extends Module {
  forward(input: Tensor): Tensor {
    return input.sigmoid();
  }
}

export class Tanh extends Module {
  forward(input: Tensor): Tensor {
    return input.tanh();
  }
}

/** Joins all axes but the batch's. */
export class Flatten extends Module {
  forward(input: Tensor): Tensor {
    return input.flatten(1);
  }
}
