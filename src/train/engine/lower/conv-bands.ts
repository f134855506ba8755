// A weight gradient in the blocked kernels, as a convolution that sums over the samples with the gradient for its
// kernel. They need whole blocks of samples, and a kernel that stays in the cache. So images are cut into bands, each
// of which counts as a sample, and the bands are taken a block at a time.
import { type Graph, range, type Value } from "../graph/graph.js";
import { dense, type View, viewOf } from "../graph/view.js";
import { blockedConv } from "./conv-blocked.js";
import { areaOf, type Geometry, swapBatchAndChannels, window } from "./conv-geometry.js";

/** How many outputs of all its samples and bands one convolution sums over, at most. */
const MOST_POSITIONS = 2 ** 15;
/** How much the work may grow by the zeros that fill up the last samples and bands. */
const MOST_WASTE = 1.34;

/** Each convolution takes `bands` bands, of `lines` outputs along `axis`, from each of `samples` samples. */
interface Cut {
  samples: number;
  bands: number;
  axis: number;
  lines: number;
}

const roundUp = (count: number, step: number): number => Math.ceil(count / step) * step;

function chooseCut({ outputShape }: Geometry, block: number): Cut | undefined {
  const [batch, area] = [outputShape[0]!, areaOf(outputShape)];
  const axis = outputShape[2] === 1 ? 3 : 2;
  const size = outputShape[axis]!;
  const fitting = Math.max(block * Math.floor(MOST_POSITIONS / area / block), block);
  const smaller = range(Math.log2(block) + 1).map((power) => block >> power);
  const cuts = [roundUp(batch / Math.ceil(batch / fitting), block), ...smaller].map((samples) => {
    const bands = Math.ceil(block / samples);
    const turns = Math.ceil((samples * area) / MOST_POSITIONS);
    const lines = Math.ceil(size / (turns * bands));
    return {
      samples,
      bands,
      axis,
      lines,
      waste: (roundUp(batch, samples) * roundUp(size, bands * lines)) / (batch * size),
    };
  });
  return cuts.find(({ waste }) => waste <= 1.05) ?? cuts.find(({ waste }) => waste <= MOST_WASTE);
}

function overSamples(
  graph: Graph,
  images: View,
  gradient: View,
  geometry: Geometry,
  padding: readonly number[],
): Value {
  const { weightShape, groups, strides, dilations } = geometry;
  const [input, kernel] = [swapBatchAndChannels(graph, images, groups), swapBatchAndChannels(graph, gradient, 1)];
  const swapped: Geometry = {
    imageShape: input.shape,
    weightShape: kernel.shape,
    outputShape: [weightShape[1]!, weightShape[0]!, ...weightShape.slice(2)],
    groups,
    strides: dilations,
    dilations: strides,
    padding,
  };
  return dense(graph, blockedConv(graph, input, kernel, swapped, graph.channelBlock));
}

/** Gives nothing if the shapes do not suit the blocked kernels. */
export function bandedWeightGradient(graph: Graph, images: View, gradient: View, geometry: Geometry): View | undefined {
  const { weightShape, outputShape, groups, strides, dilations, padding } = geometry;
  const block = graph.channelBlock;
  const suits =
    block > 0 && weightShape.length === 4 && weightShape[3]! > 1 && (weightShape[0]! / groups) % block === 0;
  const cut = suits ? chooseCut(geometry, block) : undefined;
  if (!cut) return undefined;
  const { samples, bands, axis, lines } = cut;
  const [stride, size] = [strides[axis - 2]!, outputShape[axis]!];
  const isWhole = bands === 1 && lines === size;
  const overlap = (weightShape[axis]! - 1) * dilations[axis - 2]! + 1 - stride;
  const imageLines = isWhole ? images.shape[axis]! : lines * stride + overlap;
  const imageStart = isWhole ? 0 : -padding[axis - 2]!;

  const stacked = (view: View, sample: number, starts: number[], length: number): View => {
    const shape = view.shape.with(0, samples).with(axis, length);
    const parts = starts.map((start) => dense(graph, window(graph, view, [sample, 0, 0, 0].with(axis, start), shape)));
    return viewOf(bands === 1 ? parts[0]! : graph.op("Concat", parts, shape.with(0, bands * samples), { axis: 0 }));
  };
  let total: Value | undefined;
  for (let sample = 0; sample < outputShape[0]!; sample += samples) {
    for (let line = 0; line < size; line += bands * lines) {
      const starts = range(bands).map((band) => line + band * lines);
      const imageStarts = starts.map((start) => imageStart + start * stride);
      const operands = [
        stacked(images, sample, imageStarts, imageLines),
        stacked(gradient, sample, starts, lines),
      ] as const;
      const term = overSamples(graph, ...operands, geometry, isWhole ? padding : padding.with(axis - 2, 0));
      total = total ? graph.op("Add", [total, term], term.shape) : term;
    }
  }
  return swapBatchAndChannels(graph, viewOf(total!), 1);
}
