// `rank.ts MODEL WEIGHTS STEPS [LENGTH…]` trains one model from a file of weights, and prints a Report.
// The steps take the sequence lengths in turn. An empty WEIGHTS leaves the model's own.
import { AdamW, DataParallel, type HostTensor, readSafetensors, SGD } from "@tsrun/elastic/train";
import { initProcessGroup } from "@tsrun/elastic/worker";
import { GPT2_124M, GPT2_384, Gpt2, gpt2Batch } from "./gpt2.js";
import { ResNet18, resnetBatch } from "./resnet.js";

export interface Report {
  losses: number[];
  milliseconds: number[];
  /** When the first step ended, as `Date.now()` gives it. */
  firstStepAt: number;
  peakMiB: number;
}

const MODELS: Record<string, [() => Gpt2 | ResNet18, (seed: number, length: number) => HostTensor[]]> = {
  "gpt2-124m": [() => new Gpt2(GPT2_124M), (seed, length) => gpt2Batch(GPT2_124M, 1, length, seed)],
  "gpt2-384": [() => new Gpt2(GPT2_384), (seed, length) => gpt2Batch(GPT2_384, 4, length, seed)],
  "resnet-18": [() => new ResNet18(), (seed) => resnetBatch(32, seed)],
};

const [name, weights, steps, ...lengths] = process.argv.slice(2) as [string, string, string, ...string[]];
const [create, batchOf] = MODELS[name]!;
const group = Number(process.env.WORLD_SIZE) > 1 ? await initProcessGroup() : undefined;
const { rank, worldSize } = group ?? { rank: 0, worldSize: 1 };
const model = create();
if (weights) model.loadStateDict(await readSafetensors(weights));
const optimizer =
  model instanceof ResNet18
    ? new SGD(model.parameters(), { lr: 0.01, momentum: 0.9 })
    : new AdamW(model.parameters(), { lr: 1e-4 });
const trainer = new DataParallel(model, {
  group,
  optimizer,
  loss: (inputs, targets) => model.forward(inputs, targets),
});

const report: Report = { losses: [], milliseconds: [], firstStepAt: 0, peakMiB: 0 };
for (let step = 0; step < Number(steps); step++) {
  const batch = batchOf(step * worldSize + rank, Number(lengths[step % lengths.length] ?? 256));
  const start = performance.now();
  report.losses.push((await trainer.step(...batch)).loss);
  report.milliseconds.push(performance.now() - start);
  report.firstStepAt ||= Date.now();
}
report.peakMiB = process.resourceUsage().maxRSS / 1024;
if (rank === 0) console.log(JSON.stringify(report));
await group?.close();
