// Trains a classifier of Fashion-MNIST images on every rank of the job:
//   tsrun --nproc-per-node 2 examples/fashion-mnist/train.ts --model convnet
import { writeFileSync } from "node:fs";
import {
  Adam,
  Checkpoints,
  crossEntropy,
  DataParallel,
  type HostTensor,
  Sampler,
  selectDevice,
  weightsSha256,
} from "@tsrun/elastic/train";
import { type ElasticContext, type ProcessGroup, ProgressBar, reportMetrics, runElastic } from "@tsrun/elastic/worker";
import { printErrorsAsOneLine } from "../command-line.js";
import { loadSplit, SIDE, type Split } from "./data.js";
import { readFlags } from "./flags.js";
import { models } from "./models.js";

interface Progress {
  /** Over all ranks. */
  samples: number;
  seconds: number;
}

const STEPS_BETWEEN_CHECKPOINTS = 50;
const STEPS_BETWEEN_LOGS = 50;

printErrorsAsOneLine();
const flags = readFlags();
const [train, test] = [loadSplit(flags.data, "train"), loadSplit(flags.data, "test")];
const device = await selectDevice(flags.device);

const model = models[flags.model]();
const trainer = new DataParallel(model, {
  device,
  optimizer: new Adam(model.parameters(), { lr: 0.001 }),
  loss: (images, labels) => crossEntropy(model.forward(images), labels),
});
const countCorrect = trainer.compile((images, labels) => model.forward(images).argmax(1).eq(labels).sum());
const sampler = new Sampler({ size: train.size, batchSize: flags.batchSize });
const checkpoints = flags.checkpointDir === undefined ? undefined : new Checkpoints(flags.checkpointDir);
const saveEvery = checkpoints && Math.ceil(STEPS_BETWEEN_CHECKPOINTS / flags.commitEvery);
let start: Progress | undefined;

// After a fault or a resize, `run` is called again with a new group, and the trainer and sampler as last committed.
await runElastic({ trainer, sampler }, run, { checkpoints, saveEvery });

async function run({ group, commit }: ElasticContext<object>): Promise<void> {
  const log = group.rank === 0 ? console.log : (): void => {};
  if (trainer.steps > 0) log(`resumed from step ${trainer.steps}`);
  log(`training ${flags.model} on ${train.size} images, with ${group.worldSize} × ${device}`);

  start ??= progress();
  let lastLog = progress();
  let shown = samplesSeen();
  const bar = new ProgressBar({ total: flags.epochs * train.size, initial: shown, unit: "images" });
  model.train();
  while (sampler.epoch < flags.epochs) {
    for (const indices of sampler) {
      const { loss } = await trainer.step(...batchOf(train, indices));
      bar.update(samplesSeen() - shown, { loss });
      shown = samplesSeen();
      if (trainer.steps % flags.commitEvery === 0 || sampler.consumed === train.size) await commit();
      if (trainer.steps % STEPS_BETWEEN_LOGS !== 0) continue;
      if (group.rank === 0) bar.log(`epoch ${sampler.epoch + 1}, step ${trainer.steps}: loss ${loss.toFixed(3)}`);
      // The status page adds up the ranks' rates.
      reportMetrics({ loss, samplesPerSecond: rateSince(lastLog) / group.worldSize });
      lastLog = progress();
    }
  }
  bar.close();
  const samplesPerSecond = rateSince(start);

  const report = { accuracy: await testAccuracy(group), samplesPerSecond, weightsSha256: await weightsSha256(model) };
  log(`test accuracy ${(100 * report.accuracy).toFixed(2)}%, ${Math.round(samplesPerSecond)} samples/s`);
  if (flags.report && group.rank === 0) writeFileSync(flags.report, `${JSON.stringify(report, null, 2)}\n`);
}

function samplesSeen(): number {
  return sampler.epoch * train.size + sampler.consumed;
}

function progress(): Progress {
  return { samples: samplesSeen(), seconds: performance.now() / 1000 };
}

function rateSince(earlier: Progress): number {
  const { samples, seconds } = progress();
  return (samples - earlier.samples) / (seconds - earlier.seconds);
}

function batchOf(split: Split, indices: number[]): [HostTensor, HostTensor] {
  const { images, labels } = split.batch(indices);
  return [
    { data: images, shape: [indices.length, 1, SIDE, SIDE] },
    { data: labels, shape: [indices.length] },
  ];
}

async function testAccuracy(group: ProcessGroup): Promise<number> {
  model.eval();
  const correct = new Int32Array(1);
  for (const indices of new Sampler({ size: test.size, batchSize: 100, mode: "eval", group })) {
    correct[0]! += Number((await countCorrect(...batchOf(test, indices))).data[0]);
  }
  await group.allReduce(correct);
  return correct[0]! / test.size;
}
