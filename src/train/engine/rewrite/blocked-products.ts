// With AVX-512, ONNX Runtime's blocked convolutions reach a third more arithmetic than its matrix products do. So a
// large product runs as a convolution: the lines of one factor are the filters, and those of the other are the pixels.
import { type Graph, range, type Shape, sizeOf, type Value } from "../graph/graph.js";
import { dense, viewOf } from "../graph/view.js";
import { BLOCKED } from "../lower/conv-blocked.js";
import { pad, slice } from "../lower/rule.js";
import { type Factor, multiply, type Product, productOf } from "./products.js";
import type { Rule } from "./rule.js";

const BLOCK = 16;
/** Moving an element must be made up for by this many multiplications. */
const MULTIPLICATIONS_PER_MOVE = 55;
const FEWEST_MULTIPLICATIONS = 2 ** 22;
/** Deeper filters than this outgrow the cache, unless the pixels are in blocks too. */
const DEEPEST_IN_PLACE = 3072;
/** A deep product is taken in parts, each with factors of about this many elements, so that their copies stay small. */
const PART_ELEMENTS = 2 ** 21;

const readsInPlace = ({ depthFirst }: Factor, depth: number): boolean => !depthFirst && depth <= DEEPEST_IN_PLACE;

/** The factor that is best made the filters, if that is quicker than a plain product, even with `otherMoves`. */
function chooseFilters({ left, right, stack, depth }: Product, otherMoves = 0): Factor | undefined {
  const multiplications = left.lines * right.lines * depth;
  const moves = (filters: Factor): number => {
    const pixels = filters === left ? right : left;
    const copiedLines = filters.lines + (readsInPlace(pixels, depth) ? 0 : pixels.lines);
    return copiedLines * depth + left.lines * right.lines;
  };
  const [best] = [right, left].filter(({ lines }) => lines % BLOCK === 0).sort((a, b) => moves(a) - moves(b));
  const pays = best && multiplications >= MULTIPLICATIONS_PER_MOVE * (moves(best) + otherMoves);
  return pays && stack * multiplications >= FEWEST_MULTIPLICATIONS ? best : undefined;
}

/** Gives [stack, channels / block, others, block], from either order of `channels` and `others`. */
function toBlocks(graph: Graph, value: Value, channelsLast: boolean, shape: Shape): Value {
  const [rows, columns] = value.shape.slice(-2) as [number, number];
  const stack = sizeOf(value.shape) / (rows * columns);
  const source = graph.reshape(value, [stack, rows, 1, columns]);
  const result = channelsLast ? [stack, columns, rows, 1] : source.shape;
  const blocks = graph.op(`${BLOCKED}:ReorderInput`, [source], result, { channels_last: Number(channelsLast) });
  return graph.reshape(blocks, shape);
}

export const convolveInstead: Rule = (node, { graph }) => {
  const product = graph.channelBlock === BLOCK ? productOf(node) : undefined;
  const filters = product && product.depth % BLOCK === 0 ? chooseFilters(product) : undefined;
  if (!product || !filters) return undefined;
  const { left, right, stack, depth } = product;
  const pixels = filters === left ? right : left;
  // Threads share out the rows.
  const rows = [8, 4, 2].find((count) => pixels.lines % count === 0 && pixels.lines >= 128 * count) ?? 1;
  const columns = pixels.lines / rows;
  // A line that lies in one piece is already a row of blocks, which a wide kernel with as wide a stride takes whole.
  const inPlace = readsInPlace(pixels, depth);
  const [channels, width] = inPlace ? [BLOCK, depth / BLOCK] : [depth, 1];
  const imageShape = [1, stack * channels, rows, columns * width];
  const operands = [
    inPlace ? graph.reshape(pixels.value, imageShape) : toBlocks(graph, pixels.value, !pixels.depthFirst, imageShape),
    toBlocks(graph, filters.value, filters.depthFirst, [stack * filters.lines, channels, 1, width]),
  ];
  const attributes = { group: stack, strides: [1, width] };
  const output = graph.op(`${BLOCKED}:Conv`, operands, [1, stack * filters.lines, rows, columns], attributes);

  const blocks = graph.reshape(output, [stack, filters.lines, rows, columns]);
  const shape = filters === right ? [stack, rows, columns, filters.lines] : blocks.shape;
  const order = { channels: filters.lines, channels_last: Number(filters === right) };
  return graph.op(`${BLOCKED}:ReorderOutput`, [blocks], shape, order);
};

/** Such as the gradient that comes back from a vocabulary, whose size need not fill whole blocks either. */
export const splitDeepProduct: Rule = (node, { graph }) => {
  const product = graph.channelBlock === BLOCK ? productOf(node) : undefined;
  if (product?.stack !== 1) return undefined;
  const { left, right, depth } = product;
  const most = Math.max(1024, BLOCK * Math.floor(PART_ELEMENTS / (left.lines + right.lines) / BLOCK));
  if (depth <= 8 * most && (depth % BLOCK === 0 || depth < 2 * most)) return undefined;
  if (!chooseFilters({ ...product, depth: most })) return undefined;

  const whole = depth - (depth % BLOCK);
  const edges = [...new Set([...range(Math.ceil(whole / most)).map((part) => part * most), whole, depth])];
  let total: Value | undefined;
  for (const [part, start] of edges.slice(0, -1).entries()) {
    const end = edges[part + 1]!;
    const [a, b] = [left, right].map((factor): Factor => {
      const matrix = viewOf(graph.reshape(factor.value, factor.value.shape.slice(-2)));
      const bounds = [[0, factor.lines]].toSpliced(factor.depthFirst ? 0 : 1, 0, [start, end]);
      return { ...factor, value: dense(graph, slice(graph, matrix, bounds)) };
    }) as [Factor, Factor];
    const term = multiply(graph, { left: a, right: b, stack: 1, depth: end - start });
    total = total ? graph.op("Add", [total, term], term.shape) : term;
  }
  return total;
};

const wholeBlocks = (count: number): number => BLOCK * Math.ceil(count / BLOCK);

/** Zeros make up the last block. A weight's gradient is as deep as the batch has tokens, which can be any number. */
export const padToBlocks: Rule = (node, { graph }) => {
  const product = graph.channelBlock === BLOCK ? productOf(node) : undefined;
  if (!product) return undefined;
  const { stack } = product;
  const depth = wholeBlocks(product.depth);
  const factors = [product.left, product.right];
  const hasFilters = factors.some(({ lines }) => lines % BLOCK === 0);
  if (hasFilters && depth === product.depth) return undefined;
  const widened = hasFilters ? undefined : factors[Number(product.right.lines < product.left.lines)];
  const wanted = factors.map((factor) =>
    factor === widened ? { ...factor, lines: wholeBlocks(factor.lines) } : factor,
  );
  const [left, right] = wanted as [Factor, Factor];
  const moves = (left.lines + right.lines) * depth + (widened ? left.lines * right.lines : 0);
  if (!chooseFilters({ left, right, stack, depth }, moves)) return undefined;

  const [a, b] = wanted.map((factor): Factor => {
    const [rows, columns] = factor.value.shape.slice(-2) as [number, number];
    const sides = factor.depthFirst ? [depth, factor.lines] : [factor.lines, depth];
    const widths = [0, sides[0]! - rows, sides[1]! - columns].map((after) => [0, after]);
    const matrices = viewOf(graph.reshape(factor.value, [stack, rows, columns]));
    return { ...factor, value: dense(graph, pad(graph, matrices, widths)) };
  }) as [Factor, Factor];
  const result = graph.reshape(multiply(graph, { left: a, right: b, stack, depth }), [stack, a.lines, b.lines]);
  const bounds = [stack, product.left.lines, product.right.lines].map((end) => [0, end]);
  return dense(graph, slice(graph, viewOf(result), bounds));
};
