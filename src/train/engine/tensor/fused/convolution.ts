// A convolution is linear in its images and in its weights, so these three functions are each other's derivatives.
import type { Geometry } from "../../lower/conv-geometry.js";
import { convolve, convolveTransposed, weightGradient } from "../../lower/conv-methods.js";
import { type Tensor, tensorOf, withGradient } from "../tensor.js";
import { currentTrace } from "../trace.js";

type PartialDerivative = (gradient: Tensor) => Tensor;

function bilinear(
  method: typeof convolve,
  inputs: [Tensor, Tensor],
  geometry: Geometry,
  partials: PartialDerivative[],
): Tensor {
  const result = tensorOf(method(currentTrace().graph, inputs[0].view, inputs[1].view, geometry));
  return withGradient(result, inputs, (gradient, _, wanted) =>
    partials.map((partial, index) => (wanted[index] ? partial(gradient) : undefined)),
  );
}

export function conv(images: Tensor, weights: Tensor, geometry: Geometry): Tensor {
  return bilinear(convolve, [images, weights], geometry, [
    (gradient) => convTranspose(gradient, weights, geometry),
    (gradient) => convWeights(images, gradient, geometry),
  ]);
}

export function convTranspose(outputs: Tensor, weights: Tensor, geometry: Geometry): Tensor {
  return bilinear(convolveTransposed, [outputs, weights], geometry, [
    (gradient) => conv(gradient, weights, geometry),
    (gradient) => convWeights(gradient, outputs, geometry),
  ]);
}

function convWeights(images: Tensor, outputs: Tensor, geometry: Geometry): Tensor {
  return bilinear(weightGradient, [images, outputs], geometry, [
    (gradient) => convTranspose(outputs, gradient, geometry),
    (gradient) => conv(images, gradient, geometry),
  ]);
}
