import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import type { DataParallelOptions } from "@tsrun/elastic/train";
import { deviceChoice, oneOf, parseOrExit, wholeNumber } from "../command-line.js";
import type { Architecture } from "./model.js";

const USAGE = `usage: tsrun [--nproc-per-node N] train.ts [options]

  --text FILE                    default: a short story
  --steps N                      default: 400
  --batch-size N                 for each rank; default: 16
  --lr RATE                      default: 0.005 at width 64, and less for a wider model
  --layers N                     default: 2
  --width N                      default: 64
  --heads N                      must divide the width; default: 4
  --context N                    characters that the model looks back on; default: 32
  --shard optimizer|gradients|parameters
                                 what each rank keeps only a part of; default: nothing
  --precision float32|bfloat16|float16
                                 default: float32
  --recompute                    compute each block's activations again in the backward pass
  --device auto|cpu|webgpu|cuda  default: auto
  --checkpoint-dir DIR           save there while training, and resume from there
  --save-every N                 steps between checkpoints; default: 100
  --commit-every N               the most steps that a fault can cost; default: 1
  --write N                      characters to write at the end; default: 128`;

export interface Flags extends Architecture, Pick<DataParallelOptions, "shard" | "precision" | "device"> {
  text: string;
  steps: number;
  batchSize: number;
  lr: number;
  checkpointDir: string | undefined;
  saveEvery: number;
  commitEvery: number;
  write: number;
}

export function readFlags(): Flags {
  return parseOrExit(USAGE, parseFlags);
}

function parseFlags(): Flags {
  const { values } = parseArgs({
    options: {
      text: { type: "string", default: fileURLToPath(new URL("story.txt", import.meta.url)) },
      steps: { type: "string", default: "400" },
      "batch-size": { type: "string", default: "16" },
      lr: { type: "string" },
      layers: { type: "string", default: "2" },
      width: { type: "string", default: "64" },
      heads: { type: "string", default: "4" },
      context: { type: "string", default: "32" },
      shard: { type: "string" },
      precision: { type: "string", default: "float32" },
      recompute: { type: "boolean", default: false },
      device: { type: "string", default: "auto" },
      "checkpoint-dir": { type: "string" },
      "save-every": { type: "string", default: "100" },
      "commit-every": { type: "string", default: "1" },
      write: { type: "string", default: "128" },
    },
  });
  const [width, heads] = [wholeNumber("--width", values.width, 1), wholeNumber("--heads", values.heads, 1)];
  if (width % heads !== 0) throw new Error(`--heads must divide the width of ${width}, but is ${heads}`);
  const lr = Number(values.lr ?? 0.005 * Math.min(64 / width, 1));
  if (!(lr > 0 && Number.isFinite(lr))) throw new Error(`--lr must be a number above 0, but is "${values.lr}"`);
  return {
    text: values.text,
    steps: wholeNumber("--steps", values.steps, 1),
    batchSize: wholeNumber("--batch-size", values["batch-size"], 1),
    lr,
    layers: wholeNumber("--layers", values.layers, 1),
    width,
    heads,
    context: wholeNumber("--context", values.context, 1),
    shard:
      values.shard === undefined ? undefined : oneOf("--shard", values.shard, ["optimizer", "gradients", "parameters"]),
    precision: oneOf("--precision", values.precision, ["float32", "bfloat16", "float16"]),
    recompute: values.recompute,
    device: deviceChoice(values.device),
    checkpointDir: values["checkpoint-dir"],
    saveEvery: wholeNumber("--save-every", values["save-every"], 1),
    commitEvery: wholeNumber("--commit-every", values["commit-every"], 1),
    write: wholeNumber("--write", values.write, 0),
  };
}
