// GPT-2, with the parameter names and layouts that Hugging Face's transformers saves.
import {
  arange,
  Dropout,
  Embedding,
  LayerNorm,
  Linear,
  Module,
  Parameter,
  scaledDotProductAttention,
  type Tensor,
} from "@tsrun/elastic/train";
import { z } from "zod";

const size = z.int().positive();
const probability = z.number().min(0).max(1).default(0.1);

/** The part of config.json that matters here. A variant that this model would compute wrongly is refused. */
export const Config = z.object({
  model_type: z.literal("gpt2"),
  vocab_size: size,
  n_positions: size,
  n_embd: size,
  n_layer: size,
  n_head: size,
  n_inner: size.nullish(),
  activation_function: z.enum(["gelu_new", "gelu_pytorch_tanh", "gelu_fast", "gelu"]).default("gelu_new"),
  layer_norm_epsilon: z.number().default(1e-5),
  embd_pdrop: probability,
  attn_pdrop: probability,
  resid_pdrop: probability,
  tie_word_embeddings: z.boolean().default(true),
  scale_attn_weights: z.literal(true).optional(),
  scale_attn_by_inverse_layer_idx: z.literal(false).optional(),
});
export type Config = z.infer<typeof Config>;

/** A linear layer whose weight is stored as [inputs, outputs]. */
class Projection extends Module {
  weight: Parameter;
  bias: Parameter;

  constructor(inputs: number, outputs: number) {
    super();
    this.weight = new Parameter([inputs, outputs]);
    this.bias = new Parameter([outputs]);
  }

  forward(x: Tensor): Tensor {
    return x.matmul(this.weight).add(this.bias);
  }
}

class Block extends Module {
  ln_1: LayerNorm;
  attn: { c_attn: Projection; c_proj: Projection };
  ln_2: LayerNorm;
  mlp: { c_fc: Projection; c_proj: Projection };
  drop: Dropout;

  constructor(readonly config: Config) {
    super();
    const { n_embd: width, n_inner, layer_norm_epsilon: eps } = config;
    const inner = n_inner ?? 4 * width;
    this.ln_1 = new LayerNorm(width, { eps });
    this.attn = { c_attn: new Projection(width, 3 * width), c_proj: new Projection(width, width) };
    this.ln_2 = new LayerNorm(width, { eps });
    this.mlp = { c_fc: new Projection(width, inner), c_proj: new Projection(inner, width) };
    this.drop = new Dropout(config.resid_pdrop);
  }

  forward(input: Tensor): Tensor {
    const { n_head, attn_pdrop, activation_function } = this.config;
    const toHeads = (x: Tensor): Tensor => x.reshape([...input.shape.slice(0, 2), n_head, -1]).transpose(1, 2);
    const [query, key, value] = this.attn.c_attn.forward(this.ln_1.forward(input)).chunk(3, 2).map(toHeads);
    const options = { isCausal: true, dropoutP: this.training ? attn_pdrop : 0 };
    const mixed = scaledDotProductAttention(query!, key!, value!, options).transpose(1, 2).flatten(2);
    const x = input.add(this.drop.forward(this.attn.c_proj.forward(mixed)));

    const approximate = activation_function === "gelu" ? "none" : "tanh";
    const hidden = this.mlp.c_fc.forward(this.ln_2.forward(x)).gelu({ approximate });
    return x.add(this.drop.forward(this.mlp.c_proj.forward(hidden)));
  }
}

export class Gpt2 extends Module {
  transformer: { wte: Embedding; wpe: Embedding; drop: Dropout; h: Block[]; ln_f: LayerNorm };
  lm_head: Linear;

  constructor(config: Config) {
    super();
    this.transformer = {
      wte: new Embedding(config.vocab_size, config.n_embd),
      wpe: new Embedding(config.n_positions, config.n_embd),
      drop: new Dropout(config.embd_pdrop),
      h: Array.from({ length: config.n_layer }, () => new Block(config)),
      ln_f: new LayerNorm(config.n_embd, { eps: config.layer_norm_epsilon }),
    };
    this.lm_head = new Linear(config.n_embd, config.vocab_size, { bias: false });
    if (config.tie_word_embeddings) this.lm_head.weight = this.transformer.wte.weight;
  }

  /** For tokens of [batch, length], the scores of each next token: [batch, length, vocabulary]. */
  forward(tokens: Tensor): Tensor {
    const { wte, wpe, drop, h, ln_f } = this.transformer;
    const embedded = drop.forward(wte.forward(tokens).add(wpe.forward(arange(tokens.shape[1]!))));
    return this.lm_head.forward(ln_f.forward(h.reduce((x, block) => block.forward(x), embedded)));
  }
}
