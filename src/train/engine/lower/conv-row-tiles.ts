// The transforms of Winograd's method along rows alone. They are written as elementwise operators, a chain of which the
// engine runs in one pass over memory.
import { type Graph, type Shape, sizeOf, type Value } from "../graph/graph.js";
import { dense, viewOf } from "../graph/view.js";
import { type Matrix, transforms } from "./conv-winograd.js";
import { slice } from "./rule.js";

export const TILE_ROWS = 4;
/** Opposite points share the sums of their even and of their odd terms, which halves the work. */
export const ROW_TRANSFORMS = transforms(TILE_ROWS, [0, 1, -1, 2, -2]);
/** Where the first point of each opposite pair stands. */
const PAIRS = [1, 3];

function weightedSum(graph: Graph, terms: readonly Value[], weights: readonly number[]): Value {
  let total: Value | undefined;
  for (const [at, weight] of weights.entries()) {
    if (weight === 0) continue;
    const subtracts = total !== undefined && weight === -1;
    const term = terms[at]!;
    const scaled = weight === 1 || subtracts ? term : graph.op("Mul", [term, graph.scalar(weight)], term.shape);
    total = total ? graph.op(subtracts ? "Sub" : "Add", [total, scaled], term.shape) : scaled;
  }
  return total!;
}

function sumAndDifference(graph: Graph, a: Value, b: Value): Value[] {
  return ["Add", "Sub"].map((op) => graph.op(op, [a, b], a.shape));
}

/**
 * Evaluates the first `count` tiles at each point, in planes of [tiles, rows of a tile, elements of a row]. A matrix
 * that is wider than a tile reads on into the next.
 */
export function toPoints(graph: Graph, value: Value, matrix: Matrix, plane: Shape, count: number): Value[] {
  const planes = sizeOf(value.shape) / sizeOf(plane);
  const [, side, run] = plane as [number, number, number];
  const tiles = viewOf(graph.reshape(value, [planes, ...plane]));
  const rows = matrix[0]!.map((_, row) => {
    const starts = [0, Math.floor(row / side), row % side, 0];
    const bounds = [planes, count, 1, run].map((size, axis) => [starts[axis]!, starts[axis]! + size]);
    return dense(graph, slice(graph, tiles, bounds));
  });
  return matrix.flatMap((weights, point) => {
    if (PAIRS.includes(point - 1)) return [];
    if (!PAIRS.includes(point)) return weightedSum(graph, rows, weights);
    const ofParity = (parity: number): number[] => weights.map((weight, row) => (row % 2 === parity ? weight : 0));
    return sumAndDifference(graph, weightedSum(graph, rows, ofParity(0)), weightedSum(graph, rows, ofParity(1)));
  });
}

/** Gives each row of the tiles, from their values at the points. */
export function fromPoints(graph: Graph, values: readonly Value[], matrix: Matrix): Value[] {
  const terms = [...values];
  for (const point of PAIRS) terms.splice(point, 2, ...sumAndDifference(graph, values[point]!, values[point + 1]!));
  return matrix[0]!.map((_, row) => {
    const weights = matrix.map((ofPoint) => ofPoint[row]!);
    for (const point of PAIRS) weights.splice(point, 2, ...[0, 0].with(row % 2, weights[point]!));
    return weightedSum(graph, terms, weights);
  });
}
