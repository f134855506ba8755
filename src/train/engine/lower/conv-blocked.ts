// ONNX Runtime's direct x86 kernels, which keep a block of channels side by side: [batch, channels / block, height,
// width, block]. It uses them by itself only for weights that are constant. Everything here is two-dimensional.
import { type Graph, range, type Shape, sizeOf, type Value } from "../graph/graph.js";
import { broadcastTo, dense, permute, reshape, type View, viewOf } from "../graph/view.js";
import { areaOf, type Geometry, reach, window } from "./conv-geometry.js";
import { fromPoints, ROW_TRANSFORMS, TILE_ROWS, toPoints } from "./conv-row-tiles.js";

export const BLOCKED = "com.microsoft.nchwc";
/** The kernels are quickest on strips of this many outputs. */
const STRIP = 6;
const COLUMNS_PER_EDGE = 8;
/** Winograd's transforms pay only if there is this much arithmetic for each element. */
const MULTIPLICATIONS_PER_MOVE = 200;

export function isDepthwise({ weightShape, groups }: Geometry): boolean {
  return weightShape[0] === groups && weightShape[1] === 1;
}

export function fillsBlocks(geometry: Geometry, block: number): boolean {
  const { weightShape, groups } = geometry;
  const counts = isDepthwise(geometry) ? [groups] : [weightShape[0]! / groups, weightShape[1]!];
  return block > 0 && weightShape.length === 4 && counts.every((count) => count % block === 0);
}

function toBlocks(graph: Graph, value: Value, shape: Shape = value.shape): Value {
  return graph.op(`${BLOCKED}:ReorderInput`, [graph.reshape(value, shape)], shape);
}

function fromBlocks(graph: Graph, value: Value): View {
  return viewOf(graph.op(`${BLOCKED}:ReorderOutput`, [value], value.shape, { channels: value.shape[1]! }));
}

/** `window` for an array in blocks. */
function blockedWindow(graph: Graph, value: Value, starts: Shape, [height, width]: Shape, block: number): Value {
  const [batch, channels, rows, columns] = value.shape as [number, number, number, number];
  const planes = viewOf(graph.reshape(value, [(batch * channels) / block, rows, columns * block]));
  const part = window(graph, planes, [starts[0]!, starts[1]! * block], [height!, width! * block]);
  return graph.reshape(dense(graph, part), [batch, channels, height!, width!]);
}

/** Takes turns among `parts`, for `run` elements at a time. */
function interleave(graph: Graph, parts: Value[], run: number): Value {
  if (parts.length === 1) return parts[0]!;
  const count = sizeOf(parts[0]!.shape) / run;
  const runs = parts.map((part) => graph.reshape(part, [count, run]));
  return graph.op("Concat", runs, [count, run * parts.length], { axis: 1 });
}

/**
 * Winograd's method along the rows alone, which halves the multiplications of a kernel three rows high. The same holds
 * for an output three rows high, as a weight gradient has, with the parts of the kernel and the output swapped.
 */
function byRowTiles(graph: Graph, images: Value, kernel: Value, geometry: Geometry, block: number): Value | undefined {
  const { imageShape, weightShape, outputShape, strides, dilations, padding } = geometry;
  const isKernelShort = weightShape[2] === 3;
  const rows = (isKernelShort ? outputShape : weightShape)[2]!;
  const tiles = Math.ceil(rows / TILE_ROWS);
  const multiplications = sizeOf(outputShape) * sizeOf(weightShape.slice(1));
  const moves = sizeOf(imageShape) + sizeOf(weightShape) + sizeOf(outputShape);
  if ((!isKernelShort && outputShape[2] !== 3) || strides[0]! > 1 || dilations[0]! > 1) return undefined;
  if (tiles * TILE_ROWS > 1.25 * rows || multiplications < MULTIPLICATIONS_PER_MOVE * moves || isDepthwise(geometry)) {
    return undefined;
  }

  const { image, kernel: ofThree, output: ofTile } = ROW_TRANSFORMS;
  const [kernelRows, outputRows] = isKernelShort ? [1, tiles] : [tiles, 1];
  const part: Geometry = {
    ...geometry,
    imageShape: [...imageShape.slice(0, 2), tiles, reach(geometry, 1)],
    weightShape: weightShape.with(2, kernelRows),
    outputShape: outputShape.with(2, outputRows),
    padding: [0, 0],
  };
  const sizes = [(tiles + 1) * TILE_ROWS, part.imageShape[3]!];
  const padded = blockedWindow(graph, images, [-padding[0]!, -padding[1]!], sizes, block);
  const inputs = toPoints(graph, padded, image, [tiles + 1, TILE_ROWS, sizes[1]! * block], tiles);
  const run = weightShape[3]! * block * block;
  const side = isKernelShort ? 3 : TILE_ROWS;
  const taps = reshape(graph, viewOf(kernel), [sizeOf(weightShape.slice(0, 2)) / block ** 2, weightShape[2]!, run]);
  const wholeTiles = dense(graph, window(graph, taps, [0, 0], [kernelRows * side, run]));
  const kernels = toPoints(graph, wholeTiles, isKernelShort ? ofThree : ofTile, [kernelRows, side, run], kernelRows);
  const products = inputs.map((input, point) =>
    convolveDirectly(graph, graph.reshape(input, part.imageShape), kernels[point]!, part, block),
  );
  const results = fromPoints(graph, products, isKernelShort ? ofTile : ofThree);
  const whole = graph.reshape(
    interleave(graph, results, outputShape[3]! * block),
    outputShape.with(2, outputRows * results.length),
  );
  return blockedWindow(graph, whole, [0, 0], outputShape.slice(2), block);
}

function convolveBlocks(graph: Graph, images: Value, kernel: Value, geometry: Geometry, block: number): Value {
  return byRowTiles(graph, images, kernel, geometry, block) ?? convolveDirectly(graph, images, kernel, geometry, block);
}

/** Takes and gives blocks. The kernels' padded edges are slow, so a narrow image has its padding made real first. */
function convolveDirectly(graph: Graph, images: Value, kernel: Value, geometry: Geometry, block: number): Value {
  const { weightShape, outputShape, groups, strides, dilations, padding } = geometry;
  if (outputShape[3] === STRIP - 1) {
    const wholeStrip = { ...geometry, outputShape: outputShape.with(3, STRIP) };
    const wider = convolveDirectly(graph, images, kernel, wholeStrip, block);
    return blockedWindow(graph, wider, [0, 0], outputShape.slice(2), block);
  }
  const sizes = padding.map((_, axis) => reach(geometry, axis));
  const pads = [
    ...padding,
    ...padding.map((before, axis) => Math.max(sizes[axis]! - before - images.shape[axis + 2]!, 0)),
  ];
  const attributes = { group: groups, strides, dilations };
  const filters = graph.reshape(kernel, weightShape);
  const coversImage = sizes.every((size, axis) => images.shape[axis + 2]! + padding[axis]! - size < strides[axis]!);
  const hasThinEdges = pads.every((width, at) => width >= 0 && width < weightShape[2 + (at % 2)]!);
  if (coversImage && hasThinEdges && (pads[1]! + pads[3]!) * COLUMNS_PER_EDGE <= outputShape[3]! * strides[1]!) {
    return graph.op(`${BLOCKED}:Conv`, [images, filters], outputShape, { ...attributes, pads });
  }
  const starts = padding.map((width) => -width);
  const padded = blockedWindow(graph, images, starts, sizes, block);
  return graph.op(`${BLOCKED}:Conv`, [padded, filters], outputShape, attributes);
}

export function blockedConv(graph: Graph, images: View, weights: View, geometry: Geometry, block: number): View {
  const [filters, ...filterShape] = geometry.weightShape;
  const byChannel = isDepthwise(geometry) ? dense(graph, weights) : toBlocks(graph, dense(graph, weights));
  const kernel = toBlocks(graph, byChannel, [1, filters!, sizeOf(filterShape), 1]);
  return fromBlocks(graph, convolveBlocks(graph, toBlocks(graph, dense(graph, images)), kernel, geometry, block));
}

/** The kernel that leads from outputs back to images, as [pairs of blocks, taps, elements of a pair]. */
function reversedKernel(graph: Graph, weights: View, geometry: Geometry, block: number): Value {
  const { weightShape, groups } = geometry;
  const taps = areaOf(weightShape);
  const source = dense(graph, weights);
  if (isDepthwise(geometry)) {
    return graph.reshape(toBlocks(graph, source, [1, groups, taps, 1]), [groups / block, taps, block]);
  }
  const [filterBlocks, channelBlocks] = [weightShape[0]! / groups / block, weightShape[1]! / block];
  // Under another shape than the forward pass gives it, which would otherwise keep its copy until now.
  const byChannel = viewOf(toBlocks(graph, source, [1, weightShape[0]! * weightShape[1]!, taps, 1]));
  const split = reshape(graph, byChannel, [groups, filterBlocks, block, channelBlocks, taps, block]);
  const kernel = dense(graph, permute(split, [0, 3, 1, 4, 2, 5]));
  return graph.reshape(kernel, [groups * channelBlocks * filterBlocks, taps, block * block]);
}

/** The taps that reach the image positions `phase + n × stride`, and the output that each reads, counted from `n`. */
function tapsOfPhase({ weightShape, strides, dilations, padding }: Geometry, axis: number, phase: number) {
  return range(weightShape[axis + 2]!)
    .map((tap) => ({ tap, offset: (phase + padding[axis]! - tap * dilations[axis]!) / strides[axis]! }))
    .filter(({ offset }) => Number.isInteger(offset))
    .reverse();
}

/** One ordinary convolution for each phase of the stride, so that no zeros between the outputs are multiplied. */
export function blockedConvTranspose(
  graph: Graph,
  outputs: View,
  weights: View,
  geometry: Geometry,
  block: number,
): View {
  const { imageShape, weightShape, outputShape, groups, strides } = geometry;
  const [batch, channels] = imageShape as [number, number];
  const [rows, columns] = strides.map((stride, axis) => Math.ceil(imageShape[axis + 2]! / stride)) as [number, number];
  const phaseShape = [batch, channels, rows, columns];
  const source = toBlocks(graph, dense(graph, outputs));
  const kernel = reversedKernel(graph, weights, geometry, block);

  const convolvePhase = (...phases: number[]): Value => {
    const taps = phases.map((phase, axis) => tapsOfPhase(geometry, axis, phase));
    const picks = taps[0]!.flatMap((row) => taps[1]!.map((column) => row.tap * weightShape[3]! + column.tap));
    if (picks.length === 0) return dense(graph, broadcastTo(viewOf(graph.scalar(0)), phaseShape));
    const picked = graph.op("Gather", [kernel, graph.integers(picks)], kernel.shape.with(1, picks.length), { axis: 1 });
    const part: Geometry = {
      imageShape: outputShape,
      weightShape: [channels, weightShape[0]! / groups, ...taps.map(({ length }) => length)],
      outputShape: phaseShape,
      groups,
      strides: [1, 1],
      dilations: taps.map(([first, second]) => (second ? second.offset - first!.offset : 1)),
      padding: taps.map(([first]) => -first!.offset),
    };
    return convolveBlocks(graph, source, picked, part, block);
  };
  const lines = range(strides[0]!).map((row) => {
    const parts = range(strides[1]!).map((column) => convolvePhase(row, column));
    return interleave(graph, parts, block);
  });
  const [height, width] = [rows * strides[0]!, columns * strides[1]!];
  const whole = graph.reshape(interleave(graph, lines, width * block), [batch, channels, height, width]);
  return fromBlocks(graph, blockedWindow(graph, whole, [0, 0], imageShape.slice(2), block));
}
