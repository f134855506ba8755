import { nn } from "@jax-js/jax";
import { axisOf } from "../axes.js";
import { jaxOp, onnxOp, type Tensor, withGradient } from "../tensor.js";

/** Default axis: the last. */
export function softmax(input: Tensor, axis?: number): Tensor {
  const [x, at] = [input.float(), axisOf(input, axis ?? -1)];
  return withGradient(onnxOp("Softmax", [x], x.shape, { axis: at }), [x], (gradient, y) => [
    y.mul(gradient.sub(gradient.mul(y).sum(at, true))),
  ]);
}

/** Default axis: the last. */
export function logSoftmax(input: Tensor, axis?: number): Tensor {
  return jaxOp((x) => nn.logSoftmax(x!, axis ?? -1), input.float());
}
