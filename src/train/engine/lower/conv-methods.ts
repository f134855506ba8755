// A convolution relates images, weights and outputs. Here is the fastest known way to each from the other two.
// `npm run bench convolution` measures the choices.

import { Graph, type Shape, sizeOf } from "../graph/graph.js";
import type { Subgraph } from "../graph/onnx.js";
import { broadcastTo, dense, reshape, type View, viewOf } from "../graph/view.js";
import { bandedWeightGradient } from "./conv-bands.js";
import { blockedConv, blockedConvTranspose, fillsBlocks } from "./conv-blocked.js";
import { allOnes, areaOf, type Geometry, mirror, window } from "./conv-geometry.js";
import { plainConv, plainConvTranspose } from "./conv-plain.js";
import { unfoldedWeightGradient } from "./conv-unfolded.js";
import { winogradConv, winogradTile, winogradWeightGradient } from "./conv-winograd.js";
import { slice } from "./rule.js";

type Method = (graph: Graph, first: View, second: View, geometry: Geometry) => View;

/** Below this many filters, a direct convolution has too little work for each element that it loads. */
const FEW_FILTERS = 16;
const MOST_PHASES = 4;

const usesWinograd = (graph: Graph, geometry: Geometry): boolean =>
  graph.channelBlock > 0 && winogradTile(geometry) !== undefined;

/** The blocked kernels are two-dimensional, so a line becomes an image of one row. */
function onPlanes(result: "imageShape" | "weightShape" | "outputShape", method: Method): Method {
  return (graph, first, second, geometry) => {
    if (geometry.strides.length !== 1 || graph.channelBlock === 0) return method(graph, first, second, geometry);
    const lift = (shape: Shape): Shape => shape.toSpliced(2, 0, 1);
    const planar = method(graph, reshape(graph, first, lift(first.shape)), reshape(graph, second, lift(second.shape)), {
      imageShape: lift(geometry.imageShape),
      weightShape: lift(geometry.weightShape),
      outputShape: lift(geometry.outputShape),
      groups: geometry.groups,
      strides: [1, ...geometry.strides],
      dilations: [1, ...geometry.dilations],
      padding: [0, ...geometry.padding],
    });
    return reshape(graph, planar, geometry[result]);
  };
}

/** Without strides, the way from outputs back to images is an ordinary convolution, with the `mirror` of the weights. */
function reversed(geometry: Geometry): Geometry {
  const { imageShape, weightShape, outputShape, groups, dilations, padding } = geometry;
  return {
    ...geometry,
    imageShape: outputShape,
    weightShape: [imageShape[1]!, outputShape[1]! / groups, ...weightShape.slice(2)],
    outputShape: imageShape,
    padding: padding.map((width, axis) => (weightShape[axis + 2]! - 1) * dilations[axis]! - width),
  };
}

export const convolve = onPlanes("outputShape", (graph, images, weights, geometry) => {
  if (usesWinograd(graph, geometry)) return winogradConv(graph, images, weights, geometry, false);
  return fillsBlocks(geometry, graph.channelBlock)
    ? blockedConv(graph, images, weights, geometry, graph.channelBlock)
    : plainConv(graph, images, weights, geometry);
});

/** The gradient for the images, which is also the forward pass of a transposed convolution. */
export const convolveTransposed = onPlanes("imageShape", (graph, outputs, weights, geometry) => {
  const { imageShape, outputShape, groups, strides } = geometry;
  if (usesWinograd(graph, geometry)) return winogradConv(graph, outputs, weights, geometry, true);
  const narrows = groups === 1 && imageShape[1]! <= FEW_FILTERS && imageShape[1]! < outputShape[1]!;
  if (!narrows && fillsBlocks(geometry, graph.channelBlock) && sizeOf(strides) <= MOST_PHASES) {
    return blockedConvTranspose(graph, outputs, weights, geometry, graph.channelBlock);
  }
  if (narrows || !allOnes(strides)) return plainConvTranspose(graph, outputs, weights, geometry);
  return plainConv(graph, outputs, mirror(graph, weights, groups), reversed(geometry));
});

/** For narrow groups. Each plane is convolved with the gradient of each filter that reads it, sample by sample. */
function planewiseWeightGradient(graph: Graph, images: View, gradient: View, geometry: Geometry): View {
  const { imageShape, weightShape, outputShape, groups, strides, dilations, padding } = geometry;
  const [batch, filters, channels] = [imageShape[0]!, weightShape[0]! / groups, weightShape[1]!];
  const pairs = batch * groups * filters * channels;
  const block = graph.channelBlock || 1;
  const planes = Math.ceil(pairs / block) * block;
  const forEachPair = (view: View, own: Shape): View => {
    const area = areaOf(view.shape);
    const split = reshape(graph, view, [batch * groups, ...own, area]);
    const repeated = reshape(graph, broadcastTo(split, [batch * groups, filters, channels, area]), [pairs, area]);
    return window(graph, repeated, [0, 0], [planes, area]);
  };
  const perPair: Geometry = {
    imageShape: [1, planes, ...imageShape.slice(2)],
    weightShape: [planes, 1, ...outputShape.slice(2)],
    outputShape: [1, planes, ...weightShape.slice(2)],
    groups: planes,
    strides: dilations,
    dilations: strides,
    padding,
  };
  const input = reshape(graph, forEachPair(images, [1, channels]), perPair.imageShape);
  const kernel = reshape(graph, forEachPair(gradient, [filters, 1]), perPair.weightShape);
  const parts = reshape(graph, convolve(graph, input, kernel, perPair), [planes * areaOf(weightShape)]);
  const rows = graph.reshape(dense(graph, slice(graph, parts, [[0, batch * sizeOf(weightShape)]])), [
    batch,
    sizeOf(weightShape),
  ]);
  return reshape(graph, viewOf(graph.op("ReduceSum", [rows, graph.integers([0])], rows.shape.with(0, 1))), weightShape);
}

export const weightGradient = onPlanes("weightShape", (graph, images, gradient, geometry) => {
  const { weightShape, groups, strides } = geometry;
  const [filters, channels] = [weightShape[0]! / groups, weightShape[1]!];
  if (usesWinograd(graph, geometry)) return winogradWeightGradient(graph, images, gradient, geometry);
  if (groups > 1 && filters * channels <= FEW_FILTERS)
    return planewiseWeightGradient(graph, images, gradient, geometry);
  if (allOnes(strides) && filters < FEW_FILTERS && filters < channels) {
    // The gradient's patches are then the smaller ones.
    const mirrored = unfoldedWeightGradient(graph, gradient, images, reversed(geometry));
    return mirror(graph, mirrored, groups);
  }
  return (
    bandedWeightGradient(graph, images, gradient, geometry) ?? unfoldedWeightGradient(graph, images, gradient, geometry)
  );
});

/** A graph that computes one convolution plainly and in blocks, to show whether this machine has kernels of that size. */
export function blockedConvProbe(block: number): Subgraph {
  const graph = new Graph();
  const geometry: Geometry = {
    imageShape: [1, 32, 2, 2],
    weightShape: [32, 32, 2, 2],
    outputShape: [1, 32, 3, 3],
    groups: 1,
    strides: [1, 1],
    dilations: [1, 1],
    padding: [1, 1],
  };
  const inputs = [geometry.imageShape, geometry.weightShape].map((shape) => graph.input({ shape, dtype: "float32" }));
  const [images, weights] = inputs.map(viewOf) as [View, View];
  const results = [plainConv(graph, images, weights, geometry), blockedConv(graph, images, weights, geometry, block)];
  return { inputs, nodes: graph.nodes.filter((node) => node.op !== "input"), outputs: results.map(({ base }) => base) };
}
