// Winograd's minimal filtering (Lavin and Gray, 2015) for 3 × 3 kernels. Tiles of the image and the kernel are
// evaluated at a few points, multiplied there, and interpolated back, with up to four times fewer multiplications.
// Each of the three steps is a matrix product over arrays that have positions first: [positions, batch, channels].
import { type Graph, range, type Shape, sizeOf, type Value } from "../graph/graph.js";
import { dense, permute, reshape, type View, viewOf } from "../graph/view.js";
import { allOnes, areaOf, type Geometry } from "./conv-geometry.js";
import { patchPositions } from "./conv-unfolded.js";
import { pad } from "./rule.js";

export type Matrix = number[][];

/** For each side of a tile, the points besides infinity. These keep the rounding error near a direct sum's. */
const POINTS: Record<number, number[]> = { 2: [0, 1, -1], 4: [0, 1, -1, 0.5, -2] };
/** With fewer channels or tiles than these, moving the data costs more than the multiplications that are saved. */
const FEWEST_CHANNELS = 256;
const FEWEST_TILES = 96;

/** The side of the tiles for which this method is the fastest, if there is one. */
export function winogradTile({ weightShape, outputShape, groups, strides, dilations }: Geometry): number | undefined {
  const [filters, channels, ...kernel] = weightShape as [number, number, ...number[]];
  if (`${kernel}` !== "3,3" || !allOnes([groups, ...strides, ...dilations])) return undefined;
  if (Math.min(filters, channels) < FEWEST_CHANNELS) return undefined;
  return [4, 2].find((side) => {
    const tiles = sizeOf(tileCounts(outputShape, side));
    return outputShape[0]! * tiles >= FEWEST_TILES && tiles * side ** 2 <= 1.5 * areaOf(outputShape);
  });
}

const tileCounts = (shape: Shape, side: number): number[] => shape.slice(2).map((size) => Math.ceil(size / side));

/** The coefficients of the polynomial with these roots, lowest first. */
function polynomial(roots: number[]): number[] {
  if (roots.length === 0) return [1];
  const terms = polynomial(roots.slice(1));
  return [0, ...terms].map((term, power) => term - roots[0]! * (terms[power] ?? 0));
}

/** Each has a row for every point, and applies along one axis. */
export function transforms(side: number, points = POINTS[side]!): Record<"image" | "kernel" | "output", Matrix> {
  const others = (point: number): number[] => points.filter((other) => other !== point);
  const powers = (count: number, divisor: (point: number) => number): Matrix => [
    ...points.map((point) => range(count).map((power) => point ** power / divisor(point))),
    range(count).map((power) => Number(power === count - 1)),
  ];
  return {
    image: [...points.map((point) => [...polynomial(others(point)), 0]), polynomial(points)],
    kernel: powers(3, (point) => sizeOf(others(point).map((other) => point - other))),
    output: powers(side, () => 1),
  };
}

/** The matrix that applies `matrix` along both axes of a tile. */
function alongBothAxes(graph: Graph, matrix: Matrix): Value {
  const rows = matrix.flatMap((upper) => matrix.map((lower) => upper.flatMap((a) => lower.map((b) => a * b))));
  return graph.constant(rows.flat(), [rows.length, rows[0]!.length], "float32");
}

function gemm(graph: Graph, a: Value, b: Value, transA = 0, transB = 0): Value {
  return graph.op("Gemm", [a, b], [a.shape[transA]!, b.shape[1 - transB]!], { transA, transB });
}

/** One product for each point. */
function products(graph: Graph, a: Value, b: Value, transA: number, transB: number): Value {
  const shape = [a.shape[0]!, a.shape[1 + transA]!, b.shape[2 - transB]!];
  return graph.op("com.microsoft:FusedMatMul", [a, b], shape, { transA, transB });
}

function pickRows(graph: Graph, table: Value, rows: ArrayLike<number>): Value {
  return graph.op("Gather", [table, graph.constant(rows, [rows.length], "int32")], table.shape.with(0, rows.length));
}

/** Cuts `images` into tiles as wide as `matrix`, `side` apart, and gives [points, tiles × batch, channels]. */
function evaluateTiles(graph: Graph, images: View, matrix: Matrix, side: number, counts: Shape, padding: Shape): Value {
  const [batch, channels] = images.shape as [number, number];
  const width = matrix[0]!.length;
  // As a convolution whose outputs are the places in a tile, and whose taps are the tiles.
  const positions = patchPositions({
    imageShape: images.shape,
    weightShape: [1, 1, ...counts],
    outputShape: [1, 1, width, width],
    groups: 1,
    strides: [1, 1],
    dilations: [side, side],
    padding,
  });
  const area = areaOf(images.shape);
  const margins = [Number(positions.includes(area)), 0].map((after) => [0, after]);
  const table = pad(graph, permute(reshape(graph, images, [batch * channels, area]), [1, 0]), margins);
  const rows = sizeOf(counts) * batch;
  const tiles = graph.reshape(pickRows(graph, dense(graph, table), positions), [width ** 2, rows * channels]);
  return graph.reshape(gemm(graph, alongBothAxes(graph, matrix), tiles), [matrix.length ** 2, rows, channels]);
}

/** `reversed` takes the kernel back to front, and sums over its filters instead of its channels. */
export function winogradConv(graph: Graph, images: View, weights: View, geometry: Geometry, reversed: boolean): View {
  const side = winogradTile(geometry)!;
  const { image, kernel, output } = transforms(side);
  const shape = reversed ? geometry.imageShape : geometry.outputShape;
  const padding = geometry.padding.map((width) => (reversed ? 2 - width : width));
  const [batch, filters, height, width] = shape as [number, number, number, number];
  const counts = tileCounts(shape, side);
  const [points, tiles] = [image.length ** 2, sizeOf(counts)];

  const taps = graph.reshape(dense(graph, weights), [sizeOf(weights.shape) / 9, 9]);
  const ofKernel = alongBothAxes(graph, reversed ? kernel.map((row) => row.toReversed()) : kernel);
  const kernels = graph.reshape(gemm(graph, ofKernel, taps, 0, 1), [points, ...weights.shape.slice(0, 2)]);
  const evaluated = evaluateTiles(graph, images, image, side, counts, padding);
  const product = products(graph, evaluated, kernels, 0, Number(!reversed));
  const flat = graph.reshape(product, [points, tiles * batch * filters]);
  const places = graph.reshape(gemm(graph, alongBothAxes(graph, output), flat, 1), [
    side ** 2 * tiles,
    batch * filters,
  ]);
  const order = range(height).flatMap((y) =>
    range(width).map(
      (x) => ((y % side) * side + (x % side)) * tiles + Math.floor(y / side) * counts[1]! + Math.floor(x / side),
    ),
  );
  return viewOf(dense(graph, reshape(graph, permute(viewOf(pickRows(graph, places, order)), [1, 0]), shape)));
}

export function winogradWeightGradient(graph: Graph, images: View, gradient: View, geometry: Geometry): View {
  const { weightShape, outputShape, padding } = geometry;
  const side = winogradTile(geometry)!;
  const { image, kernel, output } = transforms(side);
  const counts = tileCounts(outputShape, side);
  const ofGradient = evaluateTiles(graph, gradient, output, side, counts, [0, 0]);
  const product = products(graph, ofGradient, evaluateTiles(graph, images, image, side, counts, padding), 1, 0);
  const flat = graph.reshape(product, [image.length ** 2, sizeOf(weightShape) / 9]);
  const byTap = gemm(graph, alongBothAxes(graph, kernel), flat, 1);
  return reshape(graph, permute(viewOf(byTap), [1, 0]), weightShape);
}
