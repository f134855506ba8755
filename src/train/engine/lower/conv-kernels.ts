// Three ways to compute one convolution. A backward pass is two more convolutions, of shapes for which ONNX Runtime's
// plain Conv runs at a third of the speed of the others.
import { type Graph, range, type Shape, sizeOf, type Value } from "../graph/graph.js";
import { dense, permute, reshape, type View, viewOf } from "../graph/view.js";
import { flip, pad, slice } from "./rule.js";

export interface Convolution {
  /** [batch, channels, …] */
  images: View;
  /** [filters, channels / group, …] */
  weights: View;
  outputShape: Shape;
  group: number;
  strides: number[];
  inputDilations: number[];
  dilations: number[];
  /** Before and after each spatial axis. A negative amount crops. */
  padding: [number, number][];
}

const BLOCKED = "com.microsoft.nchwc";
/** Below this many filters, a direct convolution has too little work for each element that it loads. */
const FEW_FILTERS = 16;
const STRIP = 6;

const isOne = (value: number): boolean => value === 1;
const toPads = (pairs: readonly number[][]): number[] => [0, 1].flatMap((side) => pairs.map((pair) => pair[side]!));

/** Puts `factor - 1` zeros after each element of every spatial axis. */
function spreadOut(graph: Graph, images: View, factors: number[]): View {
  return factors.reduce((view, factor, spatialAxis) => {
    const axis = spatialAxis + 2;
    const lines = reshape(graph, view, [sizeOf(view.shape.slice(0, axis + 1)), 1, sizeOf(view.shape.slice(axis + 1))]);
    const widths = [0, factor - 1, 0].map((after) => [0, after]);
    return reshape(graph, pad(graph, lines, widths), view.shape.with(axis, view.shape[axis]! * factor));
  }, images);
}

/** ONNX's Conv has neither input dilation nor negative padding. */
function simplified(graph: Graph, conv: Convolution): Convolution {
  const spread = spreadOut(graph, conv.images, conv.inputDilations);
  const padding = conv.padding.map(
    ([before, after], axis) => [before, after - (conv.inputDilations[axis]! - 1)] as const,
  );
  const crop = spread.shape.map((size, axis) => {
    const [before, after] = padding[axis - 2] ?? [0, 0];
    return [Math.max(-before, 0), size + Math.min(after, 0)];
  });
  const images = slice(graph, spread, crop);
  return { ...conv, images, padding: padding.map(([before, after]) => [Math.max(before, 0), Math.max(after, 0)]) };
}

export function plainConv(
  graph: Graph,
  { images, weights, outputShape, group, strides, dilations, padding }: Convolution,
): Value {
  const attributes = { group, strides, dilations, pads: toPads(padding) };
  return graph.op("Conv", [dense(graph, images), dense(graph, weights)], outputShape, attributes);
}

/** Spreads each input element over the output, so it never multiplies the zeros of a dilated input. */
function transposedConv(graph: Graph, conv: Convolution): Value | undefined {
  const { images, weights, outputShape, inputDilations, dilations, padding } = conv;
  const trims = padding.map((pair, axis) =>
    pair.map((width) => (weights.shape[axis + 2]! - 1) * dilations[axis]! - width),
  );
  const narrows = outputShape[1]! <= FEW_FILTERS && outputShape[1]! < images.shape[1]!;
  const isBetter =
    !inputDilations.every(isOne) || (narrows && sizeOf(outputShape.slice(2)) >= sizeOf(images.shape.slice(2)));
  if (!isBetter || conv.group > 1 || !conv.strides.every(isOne) || trims.flat().some((trim) => trim < 0))
    return undefined;
  const spatial = range(weights.shape.length).slice(2);
  const kernel = permute(flip(graph, weights, spatial), [1, 0, ...spatial]);
  const attributes = { strides: inputDilations, dilations, pads: toPads(trims) };
  return graph.op("ConvTranspose", [dense(graph, images), dense(graph, kernel)], outputShape, attributes);
}

/**
 * ONNX Runtime's direct x86 kernels, which keep `block` channels side by side. It uses them by itself only for weights
 * that are constant. Their padded edges are slow, so the padding is made real first.
 */
export function blockedConv(graph: Graph, conv: Convolution, block: number): Value {
  const { images, weights, outputShape, strides, dilations, padding } = conv;
  const toBlocks = (value: Value): Value => graph.op(`${BLOCKED}:ReorderInput`, [value], value.shape);
  const [batch, channels, height, width] = images.shape as [number, number, number, number];
  const rows = graph.reshape(toBlocks(dense(graph, images)), [(batch * channels) / block, height, width * block]);
  const padded = dense(graph, pad(graph, viewOf(rows), [[0, 0], padding[0]!, padding[1]!.map((side) => side * block)]));
  const input = graph.reshape(padded, [batch, channels, padded.shape[1]!, padded.shape[2]! / block]);

  const byChannel = toBlocks(dense(graph, weights));
  const byFilter = toBlocks(graph.reshape(byChannel, [1, weights.shape[0]!, sizeOf(weights.shape.slice(1)), 1]));
  const kernel = graph.reshape(byFilter, weights.shape);
  const output = graph.op(`${BLOCKED}:Conv`, [input, kernel], outputShape, { strides, dilations });
  return graph.op(`${BLOCKED}:ReorderOutput`, [output], outputShape, { channels: outputShape[1]! });
}

/** The kernels are quickest on strips of six outputs: a row that is just short of one is computed wider, then cut. */
function inWholeStrips(graph: Graph, conv: Convolution, block: number): Value {
  const { outputShape, padding, strides } = conv;
  if (outputShape[3] !== STRIP - 1) return blockedConv(graph, conv, block);
  const [left, right] = padding[1]!;
  const wider = {
    ...conv,
    outputShape: outputShape.with(3, STRIP),
    padding: padding.with(1, [left, right + strides[1]!]),
  };
  const wanted = outputShape.map((size) => [0, size]);
  return dense(graph, slice(graph, viewOf(blockedConv(graph, wider, block)), wanted));
}

export function fastestConv(graph: Graph, original: Convolution): Value {
  const transposed = transposedConv(graph, original);
  if (transposed) return transposed;
  const conv = simplified(graph, original);
  const { channelBlock } = graph;
  const fillsBlocks = channelBlock > 0 && conv.weights.shape.slice(0, 2).every((size) => size % channelBlock === 0);
  const isPlanar = conv.group === 1 && conv.images.shape.length === 4;
  return fillsBlocks && isPlanar ? inWholeStrips(graph, conv, channelBlock) : plainConv(graph, conv);
}
