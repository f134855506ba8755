import { onnxOp, type Tensor, withGradient } from "../tensor.js";

export function softmaxAlong(x: Tensor, axis: number): Tensor {
  return withGradient(onnxOp("Softmax", [x], x.shape, { axis }), [x], (gradient, y) => [
    gradient.sub(gradient.mul(y).sum(axis, true)).mul(y),
  ]);
}

export function logSoftmaxAlong(x: Tensor, axis: number): Tensor {
  return withGradient(onnxOp("LogSoftmax", [x], x.shape, { axis }), [x], (gradient, y) => [
    gradient.sub(y.exp().mul(gradient.sum(axis, true))),
  ]);
}
