import { type Tensor, withGradient } from "../tensor.js";

/** Scales the last axis to a mean square of 1, after taking away its mean if `centre` is set. */
export function standardize(x: Tensor, eps: number, centre: boolean): Tensor {
  const centred = (values: Tensor): Tensor => (centre ? values.sub(values.mean(-1, true)) : values);
  const deviations = centred(x);
  const scale = deviations.square().mean(-1, true).add(eps).rsqrt();
  return withGradient(deviations.mul(scale), [x], (gradient, y) => {
    const alongOutput = y.mul(gradient.mul(y).mean(-1, true));
    return [centred(gradient).sub(alongOutput).mul(scale)];
  });
}
