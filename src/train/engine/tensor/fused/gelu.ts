// Both forms are x times a gate. Their derivatives are written out, since the tape's would take twice as many passes.
import { type Tensor, withGradient } from "../tensor.js";

const LINEAR = Math.sqrt(2 / Math.PI);
const CUBIC = 0.044715 * LINEAR;

export function exactGelu(x: Tensor): Tensor {
  const gate = x.mul(Math.SQRT1_2).erf().mul(0.5).add(0.5);
  return withGradient(gate.mul(x), [x], (gradient) => {
    const exponent = x.square().mul(-0.5);
    const density = exponent.sub(Math.log(2 * Math.PI) / 2).exp();
    return [density.mul(x).add(gate).mul(gradient)];
  });
}

export function tanhGelu(x: Tensor): Tensor {
  const gate = x.square().mul(CUBIC).add(LINEAR).mul(x).tanh().mul(0.5).add(0.5);
  return withGradient(gate.mul(x), [x], (gradient, y) => {
    const steepness = x
      .mul(6 * CUBIC)
      .mul(x)
      .add(2 * LINEAR);
    return [steepness.mul(x.sub(y)).add(1).mul(gate).mul(gradient)];
  });
}
