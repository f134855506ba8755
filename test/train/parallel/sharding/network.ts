import * as ts from "../../../../src/train/index.js";
import { integers } from "../../engine/arrays.js";

export const SHARD_CHOICES = ["optimizer", "gradients", "parameters"];
const LENGTH = 3;

/** A small language model with everything that sharding must cope with. `branch` picks one of two layers. */
export class Network extends ts.Module {
  branch = 0;

  constructor({ words = 11, width = 6, depth = 2, tied = true, batchNorm = false, recompute = false } = {}) {
    super();
    this.recompute = recompute;
    this.embed = new ts.Embedding(words, width);
    this.unused = new ts.Linear(width, 2);
    this.norm = batchNorm ? new ts.SyncBatchNorm(width) : undefined;
    this.blocks = Array.from(
      { length: depth },
      () =>
        new ts.Sequential(
          new ts.LayerNorm(width),
          new ts.Linear(width, 2 * width + 1),
          new ts.Tanh(),
          new ts.Dropout(0.2),
          new ts.Linear(2 * width + 1, width),
        ),
    );
    this.branches = [new ts.Linear(width, width), new ts.Linear(width, width)];
    this.head = new ts.Linear(width, words);
    if (tied) this.head.weight = this.embed.weight;
  }

  forward(tokens) {
    let x = this.embed.forward(tokens.flatten());
    x = this.branches[this.branch].forward(x);
    if (this.norm) x = this.norm.forward(x);
    for (const block of this.blocks) {
      x = x.add(this.recompute ? ts.activationCheckpoint((input) => block.forward(input), x) : block.forward(x));
    }
    return this.head
      .forward(x)
      .reshape([...tokens.shape, -1])
      .transpose(1, 2);
  }
}

export const tokensOf = (rows, seed, words = 11) => [
  integers([rows, LENGTH], words, seed),
  integers([rows, LENGTH], words, seed + 1),
];

/** With a large eps, rounding errors in gradients near zero are not blown up into whole steps. */
export const adamW = (parameters) => new ts.AdamW(parameters, { lr: 0.02, eps: 1e-2, weightDecay: 0.1 });
