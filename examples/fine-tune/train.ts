// Fine-tunes a GPT-2 from Hugging Face on a text file, and writes a folder that from_pretrained opens:
//   tsrun --nproc-per-node 2 examples/fine-tune/train.ts --model gpt2 --text book.txt --output tuned
import { accessSync, constants, mkdirSync, readdirSync } from "node:fs";
import { parseArgs } from "node:util";
import { AdamW, crossEntropy, DataParallel, type HostTensor, Sampler } from "@tsrun/elastic/train";
import { initProcessGroup, ProgressBar } from "@tsrun/elastic/worker";
import { decode } from "../char-transformer/text.js";
import { deviceChoice, parseOrExit, printErrorsAsOneLine, wholeNumber } from "../command-line.js";
import { readConfig, readModel, tokenize, writeModel } from "./folder.js";

const USAGE = `usage: tsrun [--nproc-per-node N] train.ts --model FOLDER --text FILE --output FOLDER [options]

  --model FOLDER                 holds config.json, tokenizer.json and weights as safetensors
  --text FILE                    in UTF-8, of at most 64 MiB
  --output FOLDER                must be new or empty
  --epochs N                     default: 1
  --batch-size N                 on each rank; default: 2
  --length N                     tokens in a sample, if the model and the text have as many; default: 256
  --lr RATE                      default: 5e-5
  --device auto|cpu|webgpu|cuda  default: auto`;

printErrorsAsOneLine();
const flags = parseOrExit(USAGE, () => {
  const text = (fallback: string) => ({ type: "string", default: fallback }) as const;
  const paths = { model: text(""), text: text(""), output: text("") };
  const sizes = { epochs: text("1"), "batch-size": text("2"), length: text("256") };
  const { values } = parseArgs({ options: { ...paths, ...sizes, lr: text("5e-5"), device: text("auto") } });
  if (!values.model || !values.text || !values.output) throw new Error("--model, --text and --output are all needed");
  const lr = Number(values.lr);
  if (!(lr > 0 && lr <= 1)) throw new Error(`--lr must be above 0 and at most 1, but is "${values.lr}"`);
  const count = (name: keyof typeof sizes): number => wholeNumber(`--${name}`, values[name], 1);
  const device = deviceChoice(values.device);
  return { ...values, epochs: count("epochs"), batchSize: count("batch-size"), length: count("length"), lr, device };
});

const config = readConfig(flags.model);
const tokens = tokenize(flags.model, decode(flags.text));
if (tokens.length < 2) throw new Error(`${flags.text} has ${tokens.length} tokens, but training needs at least 2`);
const length = Math.min(flags.length, config.n_positions, tokens.length - 1);
const model = await readModel(flags.model, config);
// Now, rather than after the training.
mkdirSync(flags.output, { recursive: true });
accessSync(flags.output, constants.W_OK);
if (readdirSync(flags.output).length > 0) throw new Error(`${flags.output} is not empty; choose another --output`);

const group = await initProcessGroup();
const trainer = new DataParallel(model, {
  group,
  device: flags.device,
  optimizer: new AdamW(model.parameters(), { lr: flags.lr }),
  clipNorm: 1,
  loss: (seen, next) => crossEntropy(model.forward(seen).flatten(0, 1), next.flatten()),
});

/** The text is cut into samples that lie end to end. With a `shift` of 1, these are the tokens to be guessed. */
function tokensOf(samples: number[], shift: number): HostTensor {
  const data = new Int32Array(samples.length * length);
  for (const [row, sample] of samples.entries()) {
    data.set(tokens.subarray(sample * length + shift, (sample + 1) * length + shift), row * length);
  }
  return { data, shape: [samples.length, length] };
}

const size = Math.floor((tokens.length - 1) / length);
const sampler = new Sampler({ size, batchSize: flags.batchSize, group });
const bar = new ProgressBar({ total: flags.epochs * Math.ceil(size / (flags.batchSize * group.worldSize)) });
for (let epoch = 1; epoch <= flags.epochs; epoch++) {
  const total = new Float64Array(1);
  for (const samples of sampler) {
    const { loss } = await trainer.step(tokensOf(samples, 0), tokensOf(samples, 1));
    total[0]! += loss * samples.length;
    bar.update(1, { loss });
  }
  await group.allReduce(total);
  if (group.rank === 0) bar.log(`epoch ${epoch}: loss ${(total[0]! / size).toFixed(4)}`);
}
bar.close();
await group.close();
if (group.rank === 0) {
  await writeModel(flags.output, model, flags.model);
  console.log(`wrote ${flags.output}`);
}
