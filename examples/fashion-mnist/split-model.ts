// One model on two ranks: an even rank runs the first layer, and the next rank the second. Further pairs are replicas.
//   tsrun --nproc-per-node 4 examples/fashion-mnist/split-model.ts
import {
  Adam,
  crossEntropy,
  DataParallel,
  type HostTensor,
  Linear,
  ReLU,
  Sampler,
  Sequential,
} from "@tsrun/elastic/train";
import { initProcessGroup, ProgressBar } from "@tsrun/elastic/worker";
import { printErrorsAsOneLine } from "../command-line.js";
import { CLASSES, loadSplit, PIXELS } from "./data.js";
import { readEpochsAndData } from "./flags.js";

const [HIDDEN, BATCH_SIZE] = [200, 64];

printErrorsAsOneLine();
const flags = readEpochsAndData("tsrun --nproc-per-node 2|4|6|… split-model.ts");
const [train, test] = [loadSplit(flags.data, "train"), loadSplit(flags.data, "test")];

const group = await initProcessGroup();
if (group.worldSize % 2 !== 0)
  throw new Error(`the ranks work in pairs, but there are ${group.worldSize}: give an even --nproc-per-node`);
const isFirstHalf = group.rank % 2 === 0;
const partner = group.rank ^ 1;
// Gradients are averaged among the ranks that hold the same half. Every rank takes part in making each subgroup.
const evenRanks = Array.from({ length: group.worldSize / 2 }, (_, pair) => 2 * pair);
const subgroups = [await group.subgroup(evenRanks), await group.subgroup(evenRanks.map((rank) => rank + 1))];
const replicas = subgroups[group.rank % 2]!;

// Partners have the same rank among their replicas, so they draw the same samples.
const sampler = new Sampler({ size: train.size, globalBatchSize: BATCH_SIZE, group: replicas });
const testSampler = new Sampler({ size: test.size, batchSize: 100, mode: "eval", group: replicas });
const first = new Sequential(new Linear(PIXELS, HIDDEN), new ReLU());
const second = new Linear(HIDDEN, CLASSES);
await (isFirstHalf ? runFirstHalf() : runSecondHalf());
await group.close();

async function runFirstHalf(): Promise<void> {
  const trainer = new DataParallel(first, {
    group: replicas,
    optimizer: new Adam(first.parameters(), { lr: 0.001 }),
    // By the chain rule, this has the same gradients as the real loss, which the partner computes.
    loss: (images, outputGradient) => first.forward(images).mul(outputGradient).sum(),
  });
  const forward = trainer.compile((images) => first.forward(images));
  const sendOutput = async (images: HostTensor): Promise<void> =>
    group.send((await forward(images)).data as Float32Array, partner);

  const bar = new ProgressBar({ total: flags.epochs * Math.ceil(train.size / BATCH_SIZE) });
  while (sampler.epoch < flags.epochs) {
    for (const indices of sampler) {
      const images = { data: train.batch(indices).images, shape: [indices.length, PIXELS] };
      await sendOutput(images);
      await trainer.step(images, await receive(indices.length));
      bar.update();
    }
  }
  bar.close();
  for (const indices of testSampler)
    await sendOutput({ data: test.batch(indices).images, shape: [indices.length, PIXELS] });
}

async function runSecondHalf(): Promise<void> {
  const trainer = new DataParallel(second, {
    group: replicas,
    optimizer: new Adam(second.parameters(), { lr: 0.001 }),
    loss: (hidden, labels) => crossEntropy(second.forward(hidden), labels),
    inputGradients: [0],
  });
  while (sampler.epoch < flags.epochs) {
    for (const indices of sampler) {
      const labels = { data: train.batch(indices).labels, shape: [indices.length] };
      const { inputGradients } = await trainer.step(await receive(indices.length), labels);
      await group.send(inputGradients[0]!.data as Float32Array, partner);
    }
  }

  const classify = trainer.compile((hidden) => second.forward(hidden).argmax(1));
  const correct = new Int32Array(1);
  for (const indices of testSampler) {
    const { data } = await classify(await receive(indices.length));
    correct[0]! += test.batch(indices).labels.filter((label, row) => label === data[row]).length;
  }
  await replicas.allReduce(correct);
  if (replicas.rank === 0) console.log(`test accuracy ${((100 * correct[0]!) / test.size).toFixed(2)}%`);
}

/** The first half's output, or its gradient. */
async function receive(rows: number): Promise<HostTensor> {
  const data = new Float32Array(rows * HIDDEN);
  await group.recv(data, partner);
  return { data, shape: [rows, HIDDEN] };
}
