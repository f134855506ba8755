import { wholeNumber } from "../../../common/arguments.js";
import { range, type Shape } from "../../engine/graph/graph.js";
import { lazyUniform } from "../../engine/random.js";
import { arange, bernoulli, cat, checkIndices, where } from "../../engine/tensor/functions.js";
import { operation, type Tensor } from "../../engine/tensor/tensor.js";
import { Parameter } from "../../engine/tensor/variable.js";
import { checkLayerOptions, checkOptions, checkTensor, finiteNumber, flag, floating } from "../arguments.js";
import { Module } from "../module.js";
import { Dropout, drawMask, dropout } from "./dropout.js";
import { Linear, linear } from "./linear.js";

export interface AttentionOptions {
  /** Broadcasts to […, queries, keys]. False or 0 hides a key; a float32 mask is added to the scores. */
  attnMask?: Tensor;
  /** It applies in eval mode too, so pass 0 there. */
  dropoutP?: number;
  /** Query `i` sees only the keys up to `i`. */
  isCausal?: boolean;
  /** Default: 1 / √(the query's last size). */
  scale?: number;
  /** Lets each head of the keys and values serve several neighbouring heads of the query. */
  enableGqa?: boolean;
}

export interface AttentionInputs {
  /** Default: the query. */
  key?: Tensor;
  /** Default: the key. */
  value?: Tensor;
  /** Each position sees only itself and earlier ones. */
  causal?: boolean;
  /**
   * Broadcasts to [batch, heads, queries, keys]. True or nonzero hides a key. A mask of float32, or of integers with
   * a negative one among them, is added to the scores.
   */
  mask?: Tensor;
  /** The same for [batch, keys]. */
  keyPaddingMask?: Tensor;
}

const HIDDEN = Number.NEGATIVE_INFINITY;
/** Causal attention takes this many queries or more at a time, and skips the keys that none of them sees. */
const FEWEST_QUERIES = 64;
const MOST_BLOCKS = 4;

/** Drops some of the weights that the queries from `firstQuery` on give to the first keys. */
type Drop = (weights: Tensor, firstQuery: number) => Tensor;

/** What a mask in which true shows a key adds to the scores. */
function biasOfShown(mask: Tensor): Tensor {
  if (mask.dtype === "float32") return mask;
  // A penalty such as pad.mul(-10000) is integers too, and would show just the keys that it is meant to hide.
  const flags = mask.dtype === "int32" ? checkIndices(mask, 2 ** 31, "an integer attnMask's value") : mask;
  return where(flags, 0, HIDDEN);
}

/** What a mask in which true hides a key adds to the scores. Bytes arrive as int32, but are never negative. */
function biasOfHidden(mask: Tensor): Tensor {
  if (mask.dtype === "float32") return mask;
  const bias = where(mask, HIDDEN, 0);
  return mask.dtype === "int32" ? where(mask.lt(0).any(), mask, bias) : bias;
}

/** `a` × `b`, where each head of `b` may serve several of `a`. */
function groupedProduct(a: Tensor, b: Tensor): Tensor {
  const [heads, shared] = [a.shape.at(-3) ?? 1, b.shape.at(-3) ?? 1];
  if (shared >= heads) return a.matmul(b);
  const [rows, depth] = a.shape.slice(-2) as [number, number];
  const product = a.reshape([...a.shape.slice(0, -3), shared, (heads / shared) * rows, depth]).matmul(b);
  return product.reshape([...product.shape.slice(0, -3), heads, rows, b.shape.at(-1)!]);
}

function attend(query: Tensor, key: Tensor, value: Tensor, bias: Tensor | undefined, drop: Drop, start = 0): Tensor {
  const scores = groupedProduct(query, key.transpose(-2, -1));
  return groupedProduct(drop((bias ? scores.add(bias) : scores).softmax(), start), value);
}

/** A query that sees no key gets zeros, where the softmax would give NaN. */
function attendMasked(query: Tensor, key: Tensor, value: Tensor, bias: Tensor, drop: Drop, start = 0): Tensor {
  const seesAny = bias.ne(HIDDEN).any(-1, true);
  return attend(query, key, value, where(seesAny, bias, 0), drop, start).mul(seesAny);
}

function attendCausally(query: Tensor, key: Tensor, value: Tensor, bias: Tensor | undefined, drop: Drop): Tensor {
  const [queries, keys] = [query.shape.at(-2)!, key.shape.at(-2)!];
  const blocks = Math.min(Math.max(Math.floor(queries / FEWEST_QUERIES), 1), MOST_BLOCKS);
  const everyBias = bias?.expand([...bias.shape.slice(0, -2), queries, keys]);
  const parts = range(blocks).map((block) => {
    const [start, end] = [block, block + 1].map((edge) => Math.floor((edge * queries) / blocks)) as [number, number];
    const seen = Math.min(end, keys);
    const [q, k, v] = [query.narrow(-2, start, end - start), key.narrow(-2, 0, seen), value.narrow(-2, 0, seen)];
    const isLater = arange(seen).gt(
      arange(end - start)
        .add(start)
        .unsqueeze(1),
    );
    if (!everyBias) return attend(q, k, v, biasOfHidden(isLater), drop, start);
    const own = everyBias.narrow(-2, start, end - start).narrow(-1, 0, seen);
    return attendMasked(q, k, v, where(isLater, HIDDEN, own), drop, start);
  });
  return blocks === 1 ? parts[0]! : cat(parts, -2);
}

function checkShapes(query: Tensor, key: Tensor, value: Tensor, enableGqa: boolean): void {
  const got = `but got ${query}, ${key} and ${value}`;
  const fits = query.shape.at(-1) === key.shape.at(-1) && key.shape.at(-2) === value.shape.at(-2);
  if (!fits || [query, key, value].some(({ shape }) => shape.length < 2)) {
    throw new RangeError(`attention takes […, queries, size], […, keys, size] and […, keys, valueSize], ${got}`);
  }
  const heads = query.shape.at(-3) ?? 1;
  for (const shared of [key.shape.at(-3) ?? 1, value.shape.at(-3) ?? 1]) {
    if (enableGqa ? heads % shared === 0 : shared === heads || shared === 1 || heads === 1) continue;
    const rule = enableGqa ? "divide the query's" : "be the query's, unless enableGqa is set";
    throw new RangeError(`the number of heads of the keys and values must ${rule}, ${got}`);
  }
}

function checkMask(mask: Tensor, query: Shape, key: Shape): void {
  const rank = Math.max(query.length, key.length);
  const leading = range(rank - 2).map((axis) => Math.max(query.at(axis - rank) ?? 1, key.at(axis - rank) ?? 1));
  const scores = [...leading, query.at(-2)!, key.at(-2)!];
  const { shape } = checkTensor("an attention mask", mask);
  if (shape.length > rank || shape.some((size, axis) => size !== 1 && size !== scores.at(axis - shape.length))) {
    throw new RangeError(`the mask, ${mask}, does not broadcast to the attention scores, [${scores.join(", ")}]`);
  }
}

/** softmax(`query` × `key`ᵀ × scale + mask) × `value`, for tensors of [batch, heads, length, size] or the like. */
export function scaledDotProductAttention(
  query: Tensor,
  key: Tensor,
  value: Tensor,
  options: AttentionOptions = {},
  ...extra: never[]
): Tensor {
  checkOptions("scaledDotProductAttention", options, ["attnMask", "dropoutP", "isCausal", "scale", "enableGqa"], extra);
  const { dropoutP = 0 } = options;
  // These masks grow with the square of the length, so the program draws them itself and need not keep them.
  const drop: Drop = (weights) => dropout(weights, dropoutP, (shape) => bernoulli(shape, 1 - dropoutP));
  return attention(query, key, value, options, drop);
}

function attention(query: Tensor, key: Tensor, value: Tensor, options: AttentionOptions, drop: Drop): Tensor {
  const { attnMask, isCausal = false, enableGqa = false } = options;
  for (const [name, input] of Object.entries({ query, key, value })) checkTensor(`attention's ${name}`, input);
  checkShapes(query, key, value, flag("enableGqa", enableGqa));
  if (attnMask !== undefined) checkMask(attnMask, query.shape, key.shape);
  const scale = finiteNumber("scale", options.scale ?? query.shape.at(-1)! ** -0.5);
  return operation("attention", [floating(query), floating(key), floating(value), attnMask], (q, k, v, mask) => {
    const bias = mask && biasOfShown(mask.shape.length === 0 ? mask.unsqueeze(0) : mask);
    if (flag("isCausal", isCausal)) return attendCausally(q.mul(scale), k, v, bias, drop);
    return bias ? attendMasked(q.mul(scale), k, v, bias, drop) : attend(q.mul(scale), k, v, undefined, drop);
  });
}

/** One mask for all of `scores`, drawn as a Dropout layer draws it, so that a seed gives what it always gave. */
function dropAsLayer(scores: Shape, probability: number): Drop {
  if (probability === 0) return (weights) => weights;
  const mask = drawMask(scores, probability);
  return (weights, firstQuery) =>
    dropout(weights, probability, (shape) => mask.narrow(2, firstQuery, shape[2]!).narrow(3, 0, shape[3]!));
}

/** Takes and gives [batch, length, dimensions], as PyTorch's does with `batch_first=True`. */
export class MultiheadAttention extends Module {
  in_proj_weight: Parameter;
  in_proj_bias: Parameter | undefined;
  out_proj: Linear;
  readonly dropout: Dropout;
  readonly #heads: number;

  constructor(
    dimensions: number,
    heads: number,
    options: { dropout?: number; bias?: boolean } = {},
    ...extra: never[]
  ) {
    super();
    checkLayerOptions(new.target, new.target !== MultiheadAttention, options, ["dropout", "bias"], extra);
    if (wholeNumber("dimensions", dimensions, 1) % wholeNumber("heads", heads, 1) !== 0) {
      throw new RangeError(`${heads} heads do not divide ${dimensions} dimensions`);
    }
    const bias = flag("bias", options.bias ?? true);
    const xavierBound = Math.sqrt(6 / (4 * dimensions));
    this.in_proj_weight = new Parameter(
      [3 * dimensions, dimensions],
      lazyUniform(3 * dimensions ** 2, -xavierBound, xavierBound),
    );
    this.in_proj_bias = bias ? new Parameter([3 * dimensions]) : undefined;
    this.out_proj = new Linear(dimensions, dimensions, { bias });
    if (bias) this.out_proj.bias = new Parameter([dimensions]);
    this.dropout = new Dropout(options.dropout ?? 0);
    this.#heads = heads;
  }

  forward(query: Tensor, inputs: AttentionInputs = {}, ...extra: never[]): Tensor {
    checkOptions("MultiheadAttention.forward", inputs, ["key", "value", "causal", "mask", "keyPaddingMask"], extra);
    const { key = query, value = key, causal = false, mask, keyPaddingMask } = inputs;
    const [q, k, v] = this.#project([query, key, value]) as [Tensor, Tensor, Tensor];
    if (mask) checkMask(mask, q.shape, k.shape);
    let attnMask = mask ? biasOfHidden(mask) : undefined;
    if (keyPaddingMask) {
      const { shape } = checkTensor("keyPaddingMask", keyPaddingMask);
      if (shape.length !== 2 || shape.some((size, axis) => size !== 1 && size !== key.shape[axis])) {
        throw new RangeError(`keyPaddingMask must be [batch, keys] for the keys ${key}, but is ${keyPaddingMask}`);
      }
      const padding = biasOfHidden(keyPaddingMask).unsqueeze(1).unsqueeze(1);
      attnMask = attnMask?.add(padding) ?? padding;
    }
    const drop = dropAsLayer(q.shape.with(3, k.shape[2]!), this.dropout.currentProbability);
    const mixed = attention(q, k, v, { attnMask, isCausal: flag("causal", causal) }, drop);
    return this.out_proj.forward(mixed.transpose(1, 2).reshape(query.shape));
  }

  /** Gives each as [batch, heads, length, dimensions / heads]. */
  #project(inputs: Tensor[]): Tensor[] {
    const size = this.in_proj_weight.shape[1]!;
    for (const input of inputs) {
      if (checkTensor("attention's input", input).shape.length === 3 && input.shape[2] === size) continue;
      throw new RangeError(`this attention takes [batch, length, ${size}], but got ${input}`);
    }
    const separately = (): Tensor[] => {
      const [weights, biases] = [this.in_proj_weight.chunk(3, 0), this.in_proj_bias?.chunk(3, 0)];
      return inputs.map((input, part) => linear(input, weights[part]!, biases?.[part]));
    };
    const projections = inputs.every((input) => input === inputs[0])
      ? linear(inputs[0]!, this.in_proj_weight, this.in_proj_bias).chunk(3, 2)
      : separately();
    return projections.map((x) => x.reshape([...x.shape.slice(0, 2), this.#heads, size / this.#heads]).transpose(1, 2));
  }
}
