import {
  activationCheckpoint,
  arange,
  Dropout,
  Embedding,
  GELU,
  LayerNorm,
  Linear,
  Module,
  MultiheadAttention,
  Sequential,
  type Tensor,
} from "@tsrun/elastic/train";

export interface Architecture {
  layers: number;
  width: number;
  heads: number;
  /** How many characters the model looks back on. */
  context: number;
  /** Keep only each block's input, and compute the rest again in the backward pass. */
  recompute: boolean;
}

class Block extends Module {
  norm: LayerNorm;
  attention: MultiheadAttention;
  feedForward: Sequential;

  constructor({ width, heads }: Architecture) {
    super();
    this.norm = new LayerNorm(width);
    this.attention = new MultiheadAttention(width, heads);
    this.feedForward = new Sequential(
      new LayerNorm(width),
      new Linear(width, 2 * width),
      new GELU(),
      new Linear(2 * width, width),
      new Dropout(0.1),
    );
  }

  forward(x: Tensor): Tensor {
    const attended = x.add(this.attention.forward(this.norm.forward(x), { causal: true }));
    return attended.add(this.feedForward.forward(attended));
  }
}

export class Transformer extends Module {
  positions: Embedding;
  characters: Embedding;
  blocks: Block[];
  head: Sequential;
  recompute: boolean;

  constructor(alphabetSize: number, architecture: Architecture) {
    super();
    const { layers, width, context, recompute } = architecture;
    this.positions = new Embedding(context, width);
    this.characters = new Embedding(alphabetSize, width);
    this.blocks = Array.from({ length: layers }, () => new Block(architecture));
    this.head = new Sequential(new LayerNorm(width), new Linear(width, alphabetSize));
    this.recompute = recompute;
  }

  /** From tokens [batch, context] to scores for the character after each, [batch, context, alphabet]. */
  forward(tokens: Tensor): Tensor {
    let x = this.characters.forward(tokens).add(this.positions.forward(arange(tokens.shape[1]!)));
    for (const block of this.blocks) {
      x = this.recompute ? activationCheckpoint((input) => block.forward(input), x) : block.forward(x);
    }
    return this.head.forward(x);
  }
}
