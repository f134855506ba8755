import { numpy as np } from "@jax-js/jax";
import { range, type Shape, sameShape, sizeOf } from "../graph/graph.js";
import { constantView } from "../lower/jaxpr.js";
import { backward } from "./backward.js";
import { type DType, jaxOp, type Operand, scalar, type Tensor, tensorOf } from "./tensor.js";
import { currentTrace } from "./trace.js";

/** A constant, fixed when the function is compiled. An Int32Array gives int32, anything else float32. */
export function tensor(values: ArrayLike<number>, shape: Shape = [values.length]): Tensor {
  if (values.length !== sizeOf(shape)) throw new RangeError(`${values.length} values do not fill the shape [${shape}]`);
  const dtype: DType = values instanceof Int32Array ? "int32" : "float32";
  return tensorOf(constantView(currentTrace().graph, Array.from(values), { shape, dtype }));
}

export function full(shape: Shape, value: number): Tensor {
  return scalar(value).expand(shape);
}

/** The integers from 0 up to, but without, `length`. */
export function arange(length: number): Tensor {
  return tensor(Int32Array.from(range(length)));
}

export function where(condition: Tensor, ifTrue: Operand, ifFalse: Operand): Tensor {
  const choices = [ifTrue, ifFalse].map((choice) => (typeof choice === "number" ? scalar(choice) : choice));
  return jaxOp((mask, a, b) => np.where(mask!, a!, b!), condition, ...choices);
}

export function cat(tensors: readonly Tensor[], axis = 0): Tensor {
  return jaxOp((...parts) => np.concatenate(parts, axis), ...tensors);
}

export function stack(tensors: readonly Tensor[], axis = 0): Tensor {
  return jaxOp((...parts) => np.stack(parts, axis), ...tensors);
}

/** The gradient of `output` for each source. `outputGradient` is needed unless `output` is a scalar. */
export function grad(output: Tensor, sources: readonly Tensor[], outputGradient: Tensor = scalar(1)): Tensor[] {
  if (!sameShape(output.shape, outputGradient.shape)) {
    throw new RangeError(
      `the gradient of ${output} must start from an outputGradient of that shape, not ${outputGradient}`,
    );
  }
  const gradients = backward(
    output.view,
    outputGradient.view,
    sources.map((source) => source.view),
  );
  return gradients.map((view, index) => (view ? tensorOf(view) : full(sources[index]!.shape, 0)));
}

/** @internal A float32 input that `read` supplies afresh for each run. */
export function runtimeScalar(read: () => number): Tensor {
  return tensorOf(
    currentTrace().input({ shape: [], dtype: "float32" }, (target) => (target as Float32Array).fill(read())),
  );
}
