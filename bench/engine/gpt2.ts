// GPT-2, with the parameter names of its twin in gpt2.py.
import {
  arange,
  crossEntropy,
  Dropout,
  Embedding,
  GELU,
  type HostTensor,
  LayerNorm,
  Linear,
  linear,
  Module,
  MultiheadAttention,
  Sequential,
  type Tensor,
} from "@tsrun/elastic/train";

export interface Gpt2Size {
  layers: number;
  width: number;
  heads: number;
  vocabulary: number;
  context: number;
  dropout: number;
}

export const GPT2_124M: Gpt2Size = { layers: 12, width: 768, heads: 12, vocabulary: 50257, context: 1024, dropout: 0 };
export const GPT2_384: Gpt2Size = { layers: 6, width: 384, heads: 6, vocabulary: 8192, context: 256, dropout: 0.1 };

class Block extends Module {
  ln_1: LayerNorm;
  attn: MultiheadAttention;
  ln_2: LayerNorm;
  mlp: Sequential;
  drop: Dropout;

  constructor({ width, heads, dropout }: Gpt2Size) {
    super();
    this.ln_1 = new LayerNorm(width);
    this.attn = new MultiheadAttention(width, heads, { dropout });
    this.ln_2 = new LayerNorm(width);
    this.mlp = new Sequential(new Linear(width, 4 * width), new GELU(), new Linear(4 * width, width));
    this.drop = new Dropout(dropout);
  }

  forward(input: Tensor): Tensor {
    const x = input.add(this.drop.forward(this.attn.forward(this.ln_1.forward(input), { causal: true })));
    return x.add(this.drop.forward(this.mlp.forward(this.ln_2.forward(x))));
  }
}

export class Gpt2 extends Module {
  wte: Embedding;
  wpe: Embedding;
  drop: Dropout;
  h: Block[];
  ln_f: LayerNorm;
  /** Runs one block. Replace it to recompute blocks in the backward pass. */
  runBlock = (block: Block, x: Tensor): Tensor => block.forward(x);

  constructor(size: Gpt2Size) {
    super();
    this.wte = new Embedding(size.vocabulary, size.width);
    this.wpe = new Embedding(size.context, size.width);
    this.drop = new Dropout(size.dropout);
    this.h = Array.from({ length: size.layers }, () => new Block(size));
    this.ln_f = new LayerNorm(size.width);
  }

  /** The mean loss of predicting `targets` from `tokens`, both [batch, length]. */
  forward(tokens: Tensor, targets: Tensor): Tensor {
    let x = this.drop.forward(this.wte.forward(tokens).add(this.wpe.forward(arange(tokens.shape[1]!))));
    for (const block of this.h) x = this.runBlock(block, x);
    const scores = linear(this.ln_f.forward(x), this.wte.weight);
    return crossEntropy(scores.reshape([tokens.size, -1]), targets.reshape([-1]));
  }
}

/** Made-up tokens and targets, which depend only on `seed`. */
export function gpt2Batch({ vocabulary }: Gpt2Size, rows: number, length: number, seed: number): HostTensor[] {
  return [0, 1].map((shift) => ({
    data: Int32Array.from(
      { length: rows * length },
      (_, at) => (31 * ((at + shift + 7 * seed) % 997) ** 2) % vocabulary,
    ),
    shape: [rows, length],
  }));
}
