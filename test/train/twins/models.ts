// Five models, written with nothing but what the manual lists. models.py has their twins.
import {
  AdaptiveAvgPool2d,
  activationCheckpoint,
  BatchNorm,
  binaryCrossEntropyWithLogits,
  Conv2d,
  ConvTranspose2d,
  cat,
  crossEntropy,
  Embedding,
  Flatten,
  GroupNorm,
  interpolate,
  Linear,
  LSTM,
  MaxPool2d,
  Module,
  pad,
  ReLU,
  RMSNorm,
  randn,
  rotaryEmbedding,
  Sequential,
  SiLU,
  scaledDotProductAttention,
} from "../../../src/train/index.js";

const convNorm = (inputs, outputs, size, stride) =>
  new Sequential(
    new Conv2d(inputs, outputs, size, { stride, padding: (size - 1) / 2, bias: false }),
    new BatchNorm(outputs),
  );

class BasicBlock extends Module {
  constructor(inputs, outputs, stride) {
    super();
    this.body = new Sequential(convNorm(inputs, outputs, 3, stride), new ReLU(), convNorm(outputs, outputs, 3, 1));
    this.shortcut = stride === 1 ? new Sequential() : convNorm(inputs, outputs, 1, stride);
  }

  forward(x) {
    return this.body.forward(x).add(this.shortcut.forward(x)).relu();
  }
}

export class ResNet extends Module {
  stem = new Sequential(convNorm(3, 16, 7, 2), new ReLU(), new MaxPool2d(3, { stride: 2, padding: 1 }));
  blocks = new Sequential(new BasicBlock(16, 16, 1), new BasicBlock(16, 32, 2));
  head = new Sequential(new AdaptiveAvgPool2d(1), new Flatten(), new Linear(32, 10));

  forward(images) {
    return this.head.forward(this.blocks.forward(this.stem.forward(images)));
  }

  loss(images, labels) {
    return crossEntropy(this.forward(images), labels, { labelSmoothing: 0.1 });
  }
}

const projection = (inputs, outputs) => new Linear(inputs, outputs, { bias: false });
const llamaNorm = () => new RMSNorm(32, { eps: 1e-6 });

class LlamaLayer extends Module {
  self_attn = {
    q_proj: projection(32, 32),
    k_proj: projection(32, 16),
    v_proj: projection(32, 16),
    o_proj: projection(32, 32),
  };
  mlp = { gate_proj: projection(32, 48), up_proj: projection(32, 48), down_proj: projection(48, 32) };
  input_layernorm = llamaNorm();
  post_attention_layernorm = llamaNorm();

  forward(x) {
    const { q_proj, k_proj, v_proj, o_proj } = this.self_attn;
    const normed = this.input_layernorm.forward(x);
    const [q, k, v] = [q_proj, k_proj, v_proj].map((layer) =>
      layer
        .forward(normed)
        .reshape([...x.shape.slice(0, 2), -1, 8])
        .transpose(1, 2),
    );
    const mixed = scaledDotProductAttention(rotaryEmbedding(q), rotaryEmbedding(k), v, {
      isCausal: true,
      enableGqa: true,
    });
    const attended = x.add(o_proj.forward(mixed.transpose(1, 2).flatten(2)));

    const { gate_proj, up_proj, down_proj } = this.mlp;
    const hidden = this.post_attention_layernorm.forward(attended);
    return attended.add(down_proj.forward(gate_proj.forward(hidden).silu().mul(up_proj.forward(hidden))));
  }
}

/** Its parameters are named as in Hugging Face's LlamaForCausalLM. */
export class Llama extends Module {
  model = { embed_tokens: new Embedding(50, 32), layers: [new LlamaLayer(), new LlamaLayer()], norm: llamaNorm() };
  lm_head = projection(32, 50);

  forward(tokens) {
    let x = this.model.embed_tokens.forward(tokens);
    for (const layer of this.model.layers) x = activationCheckpoint((input) => layer.forward(input), x);
    return this.lm_head.forward(this.model.norm.forward(x));
  }

  loss(tokens) {
    const length = tokens.shape[1] - 1;
    return crossEntropy(this.forward(tokens).narrow(1, 0, length).flatten(0, 1), tokens.narrow(1, 1, length).flatten());
  }
}

const stage = (inputs, outputs) =>
  new Sequential(new Conv2d(inputs, outputs, 3, { padding: 1 }), new GroupNorm(2, outputs), new SiLU());

export class UNet extends Module {
  down = [stage(1, 4), stage(4, 8), stage(8, 16)];
  pool = new MaxPool2d(2);
  widen = new ConvTranspose2d(16, 8, 2, { stride: 2 });
  up = [stage(16, 8), stage(12, 4)];
  head = new Conv2d(4, 1, 1);

  forward(images) {
    const fine = this.down[0].forward(images);
    const middle = this.down[1].forward(this.pool.forward(fine));
    const widened = this.widen.forward(this.down[2].forward(this.pool.forward(middle)));
    const missing = [3, 2].flatMap((axis) => [0, middle.shape[axis] - widened.shape[axis]]);
    const joined = this.up[0].forward(cat([middle, pad(widened, missing)], 1));
    const resized = interpolate(joined, { size: fine.shape.slice(2), mode: "bilinear" });
    return this.head.forward(this.up[1].forward(cat([fine, resized], 1)));
  }

  loss(images, masks) {
    const logits = this.forward(images);
    const chances = logits.sigmoid();
    const dice = chances.mul(masks).sum().mul(2).div(chances.add(masks).sum());
    return binaryCrossEntropyWithLogits(logits, masks.float()).sub(dice);
  }
}

export class TextClassifier extends Module {
  embedding = new Embedding(20, 8, { paddingIdx: 0 });
  lstm = new LSTM(8, 12, { numLayers: 2, bidirectional: true, batchFirst: true });
  head = new Linear(48, 3);

  forward(tokens, lengths) {
    const [outputs, [hidden]] = this.lstm.forward(this.embedding.forward(tokens), { lengths });
    const average = outputs.sum(1).div(lengths.unsqueeze(1));
    return this.head.forward(cat([average, hidden.select(0, -2), hidden.select(0, -1)], 1));
  }

  loss(tokens, lengths, labels) {
    return crossEntropy(this.forward(tokens, lengths), labels);
  }
}

export class VAE extends Module {
  encoder = new Sequential(
    new Conv2d(1, 8, 4, { stride: 2, padding: 1 }),
    new ReLU(),
    new Flatten(),
    new Linear(128, 12),
  );
  expand = new Linear(6, 128);
  decoder = new Sequential(new ReLU(), new ConvTranspose2d(8, 1, 4, { stride: 2, padding: 1 }));

  decode(codes) {
    return this.decoder.forward(this.expand.forward(codes).reshape([-1, 8, 4, 4]));
  }

  forward(images) {
    return this.decode(this.encoder.forward(images).chunk(2, 1)[0]);
  }

  /** It gives its noise too, so that the twin can use the same. */
  loss(images) {
    const [mean, logVariance] = this.encoder.forward(images).chunk(2, 1);
    const noise = randn(mean.shape);
    const logits = this.decode(mean.add(logVariance.mul(0.5).exp().mul(noise)));
    const divergence = mean.square().add(logVariance.exp()).sub(logVariance).sub(1).sum().mul(0.5);
    const error = binaryCrossEntropyWithLogits(logits, images.sigmoid(), { reduction: "sum" });
    return [error.add(divergence).div(images.size), noise];
  }
}
