// jax-js has one operation for a convolution and both of its gradients. Their shapes tell them apart again.
import { type Graph, range, sizeOf } from "../graph/graph.js";
import { broadcastTo, dense, permute, reshape, type View, viewOf } from "../graph/view.js";
import { allOnes, areaOf, type Geometry, mirror, swapBatchAndChannels } from "./conv-geometry.js";
import { convolve, convolveTransposed, weightGradient } from "./conv-methods.js";
import { castView, type Rule } from "./rule.js";

const isWeightGradient = ({ weightShape, outputShape }: Geometry): boolean => areaOf(weightShape) > areaOf(outputShape);

function ofWholeImages(graph: Graph, images: View, weights: View, geometry: Geometry): View {
  if (!isWeightGradient(geometry)) return convolve(graph, images, weights, geometry);
  const { outputShape, groups, strides, dilations } = geometry;
  const [input, gradient] = [swapBatchAndChannels(graph, images, groups), swapBatchAndChannels(graph, weights, 1)];
  const result = weightGradient(graph, input, gradient, {
    ...geometry,
    imageShape: input.shape,
    weightShape: [outputShape[1]!, outputShape[0]!, ...outputShape.slice(2)],
    outputShape: gradient.shape,
    strides: dilations,
    dilations: strides,
  });
  return swapBatchAndChannels(graph, result, 1);
}

/** The images' elements lie `gaps` apart, with zeros between them that are never multiplied. */
function ofSpreadImages(graph: Graph, images: View, weights: View, geometry: Geometry, gaps: number[]): View {
  const { weightShape, outputShape, groups, strides, dilations, padding } = geometry;
  const spatial = range(outputShape.length).slice(2);
  const spans = strides.map((stride, axis) => (outputShape[axis + 2]! - 1) * stride + 1);
  if (isWeightGradient(geometry) && allOnes(dilations)) {
    const [input, gradient] = [swapBatchAndChannels(graph, weights, 1), swapBatchAndChannels(graph, images, groups)];
    const reversed = weightGradient(graph, input, gradient, {
      imageShape: input.shape,
      weightShape: [groups * outputShape[0]!, outputShape[1]! / groups, ...outputShape.slice(2)],
      outputShape: gradient.shape,
      groups,
      strides: gaps,
      dilations: strides,
      padding: padding.map((width, axis) => spans[axis]! - 1 - width),
    });
    return swapBatchAndChannels(graph, mirror(graph, reversed, groups), 1);
  }
  const kernel = mirror(graph, weights, groups);
  const unstrided = convolveTransposed(graph, images, kernel, {
    imageShape: [...outputShape.slice(0, 2), ...spans],
    weightShape: kernel.shape,
    outputShape: images.shape,
    groups,
    strides: gaps,
    dilations,
    padding: padding.map((width, axis) => (weightShape[axis + 2]! - 1) * dilations[axis]! - width),
  });
  if (allOnes(strides)) return unstrided;
  const limits = [spans.map(() => 0), spans, spatial, strides].map((list) => graph.integers(list));
  return viewOf(graph.op("Slice", [dense(graph, unstrided), ...limits], outputShape));
}

/** ONNX has groups of channels where jax-js has leading mapped axes. */
export const conv: Rule = ({ graph, inputs, params, result }) => {
  const mapped = result.shape.slice(0, params.vmapDims);
  const group = sizeOf(mapped);
  const [lhs, rhs] = inputs.map((input) => {
    const own = input.shape.slice(mapped.length);
    return reshape(graph, broadcastTo(castView(graph, input, "float32"), [...mapped, ...own]), [group, ...own]);
  }) as [View, View];
  const swapFirstTwo = [1, 0, ...range(lhs.shape.length).slice(2)];
  const [, batch, channels, ...inputSize] = lhs.shape as [number, number, number, ...number[]];
  const [, filters, ...filterShape] = rhs.shape as [number, number, ...number[]];
  const outputSize = result.shape.slice(mapped.length + 2);

  const images = reshape(graph, permute(lhs, swapFirstTwo), [batch, group * channels, ...inputSize]);
  const weights = reshape(graph, rhs, [group * filters, ...filterShape]);
  const geometry: Geometry = {
    imageShape: images.shape,
    weightShape: weights.shape,
    outputShape: [batch, group * filters, ...outputSize],
    groups: group,
    strides: params.strides,
    dilations: params.rhsDilation,
    padding: params.padding.map(([before]: number[]) => before),
  };
  const output = allOnes(params.lhsDilation)
    ? ofWholeImages(graph, images, weights, geometry)
    : ofSpreadImages(graph, images, weights, geometry, params.lhsDilation);
  const ungrouped = permute(reshape(graph, output, [batch, group, filters, ...outputSize]), swapFirstTwo);
  return castView(graph, reshape(graph, ungrouped, result.shape), result.dtype);
};
