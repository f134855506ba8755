import { wholeNumber } from "../../../common/arguments.js";
import { randomUniform } from "../../engine/random.js";
import { arange, where } from "../../engine/tensor/functions.js";
import type { Tensor } from "../../engine/tensor/tensor.js";
import { Parameter } from "../../engine/tensor/variable.js";
import { Module } from "../module.js";
import { Dropout } from "./dropout.js";
import { Linear, linear } from "./linear.js";

export interface AttentionInputs {
  /** Default: the query. */
  key?: Tensor;
  /** Default: the key. */
  value?: Tensor;
  /** Each position sees only itself and earlier ones. */
  causal?: boolean;
  /** Broadcasts to [batch, heads, queries, keys]. True hides a key; numbers are added to the scores. */
  mask?: Tensor;
}

function masked(scores: Tensor, mask: Tensor): Tensor {
  return scores.add(mask.dtype === "bool" ? where(mask, Number.NEGATIVE_INFINITY, 0) : mask);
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
    { dropout = 0, bias = true }: { dropout?: number; bias?: boolean } = {},
  ) {
    super();
    if (wholeNumber("dimensions", dimensions, 1) % wholeNumber("heads", heads, 1) !== 0) {
      throw new RangeError(`${heads} heads do not divide ${dimensions} dimensions`);
    }
    const xavierBound = Math.sqrt(6 / (4 * dimensions));
    this.in_proj_weight = new Parameter(
      [3 * dimensions, dimensions],
      randomUniform(3 * dimensions ** 2, -xavierBound, xavierBound),
    );
    this.in_proj_bias = bias ? new Parameter([3 * dimensions]) : undefined;
    this.out_proj = new Linear(dimensions, dimensions, { bias });
    this.out_proj.bias?.write(new Float32Array(dimensions));
    this.dropout = new Dropout(dropout);
    this.#heads = heads;
  }

  forward(query: Tensor, { key = query, value = key, causal = false, mask }: AttentionInputs = {}): Tensor {
    const [q, k, v] = [query, key, value].map((input, part) => this.#project(input, part)) as [Tensor, Tensor, Tensor];
    let scores = q.mul(q.shape[3]! ** -0.5).matmul(k.transpose(2, 3));
    if (causal) scores = masked(scores, arange(q.shape[2]!).unsqueeze(1).lt(arange(k.shape[2]!)));
    if (mask) scores = masked(scores, mask);
    const mixed = this.dropout.forward(scores.softmax()).matmul(v);
    return this.out_proj.forward(mixed.transpose(1, 2).reshape(query.shape));
  }

  /** Gives [batch, heads, length, dimensions / heads]. */
  #project(input: Tensor, part: number): Tensor {
    const size = this.in_proj_weight.shape[1]!;
    if (input.shape.length !== 3)
      throw new RangeError(`this attention takes [batch, length, ${size}], but got ${input}`);
    const projected = linear(
      input,
      this.in_proj_weight.narrow(0, part * size, size),
      this.in_proj_bias?.narrow(0, part * size, size),
    );
    return projected.reshape([...input.shape.slice(0, 2), this.#heads, -1]).transpose(1, 2);
  }
}
