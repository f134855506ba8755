// Rank 0 holds the weights. Every other rank sends it gradients and gets the newest weights back, at its own pace.
//   tsrun --nproc-per-node 3 examples/fashion-mnist/parameter-server.ts
import { compile, crossEntropy, grad, type HostTensor, Sampler } from "@tsrun/elastic/train";
import { initProcessGroup, initRpc, ProgressBar } from "@tsrun/elastic/worker";
import { printErrorsAsOneLine } from "../command-line.js";
import { loadSplit, PIXELS, type Split } from "./data.js";
import { readEpochsAndData } from "./flags.js";
import { models } from "./models.js";

const [SERVER, BATCH_SIZE, LEARNING_RATE] = [0, 32, 0.03];

printErrorsAsOneLine();
const flags = readEpochsAndData("tsrun --nproc-per-node 2|3|4|… parameter-server.ts");
const [train, test] = [loadSplit(flags.data, "train"), loadSplit(flags.data, "test")];

const group = await initProcessGroup();
if (group.worldSize < 2) throw new Error("rank 0 only serves, so give --nproc-per-node 2 or more");
const trainers = await group.subgroup(Array.from({ length: group.worldSize - 1 }, (_, index) => index + 1));
const model = models.mlp();
const parameters = model.parameters();

type Server = { pull(): Float32Array[]; push(gradients: Float32Array[], images: number): Float32Array[] };

await (group.rank === SERVER ? serve() : work());
await group.close();

async function serve(): Promise<void> {
  const weights = await Promise.all(parameters.map(async (each) => (await each.read()).data.slice() as Float32Array));
  const bar = new ProgressBar({ total: flags.epochs * train.size, unit: "images" });
  const rpc = await initRpc<Server>(group, {
    pull: () => weights,
    push(gradients, images) {
      for (const [index, values] of weights.entries()) {
        for (let at = 0; at < values.length; at++) values[at]! -= LEARNING_RATE * gradients[index]![at]!;
      }
      bar.update(images);
      return weights;
    },
  });
  await rpc.close();
  bar.close();

  load(weights);
  const countCorrect = compile((images, labels) => model.forward(images).argmax(1).eq(labels).sum());
  const { data } = await countCorrect(...batchOf(test, [...Array(test.size).keys()]));
  console.log(`test accuracy ${((100 * Number(data[0])) / test.size).toFixed(2)}%`);
}

async function work(): Promise<void> {
  const rpc = await initRpc<Server>(group);
  const gradientsOf = compile((images, labels) => grad(crossEntropy(model.forward(images), labels), parameters));
  const sampler = new Sampler({ size: train.size, batchSize: BATCH_SIZE, group: trainers });
  load(await rpc.call(SERVER, "pull"));
  while (sampler.epoch < flags.epochs) {
    for (const indices of sampler) {
      const gradients = (await gradientsOf(...batchOf(train, indices))).map(({ data }) => data as Float32Array);
      load(await rpc.call(SERVER, "push", [gradients, indices.length]));
    }
  }
  await rpc.close();
}

function load(weights: Float32Array[]): void {
  for (const [index, parameter] of parameters.entries()) parameter.write(weights[index]!);
}

function batchOf(split: Split, indices: number[]): [HostTensor, HostTensor] {
  const { images, labels } = split.batch(indices);
  return [
    { data: images, shape: [indices.length, PIXELS] },
    { data: labels, shape: [indices.length] },
  ];
}
