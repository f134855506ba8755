// Trains a GPT-2 of 538M parameters with sharded parameters, and saves it in the background. It takes about 17 GiB of
// memory and 7 GiB of disk for each checkpoint. Run it twice, to resume on another number of ranks:
//   tsrun --nproc-per-node 4 bench/sharding/large-model.ts FOLDER
//   tsrun --nproc-per-node 3 bench/sharding/large-model.ts FOLDER
// A number after FOLDER sets the layers, of which there are 24 by default.
import { AdamW, Checkpoints, DataParallel, lazyNormal, Parameter } from "@tsrun/elastic/train";
import { initProcessGroup } from "@tsrun/elastic/worker";
import { GPT2_124M, Gpt2, gpt2Batch } from "../engine/gpt2.js";

const LENGTH = 64;

const [folder, layers = 24] = process.argv.slice(2);
if (!folder) throw new Error("give the folder for the checkpoint");
const size = { ...GPT2_124M, layers: Number(layers), width: 1280, heads: 20 };
const group = await initProcessGroup();
const model = new Gpt2(size);
model.wte.weight = new Parameter(model.wte.weight.shape, lazyNormal(model.wte.weight.size, 0.02));
const trainer = new DataParallel(model, {
  group,
  shard: "parameters",
  optimizer: new AdamW(model.parameters(), { lr: 1e-4 }),
  loss: (tokens, targets) => model.forward(tokens, targets),
});
const checkpoints = new Checkpoints(folder, { keepLast: 1 });

/** Prints how long `work` took on the slowest rank, and the most memory that any rank has had so far. */
async function report(work: () => Promise<string>): Promise<void> {
  await group.barrier();
  const start = performance.now();
  const what = await work();
  const figures = Float64Array.of((performance.now() - start) / 1000, process.resourceUsage().maxRSS / 1024);
  await group.allReduce(figures, { op: "max" });
  if (group.rank === 0) console.log(`${what}: ${figures[0]!.toFixed(2)} s, peak ${figures[1]!.toFixed(0)} MiB a rank`);
}

async function step(): Promise<string> {
  // Rank 0's batch depends only on the step, so its loss after the save is the same in both runs.
  const { loss } = await trainer.step(...gpt2Batch(size, 1, LENGTH, 8 * trainer.steps + group.rank));
  return `step ${trainer.steps}, loss ${loss.toFixed(4)}`;
}

const millions = Math.round(model.parameters().reduce((sum, parameter) => sum + parameter.size, 0) / 1e6);
await report(async () => {
  const restored = await checkpoints.restore({ trainer }, { group });
  await trainer.synchronize();
  return `${restored ? `resumed from step ${restored.step}` : "initialised"}, ${millions}M on ${group.worldSize} ranks`;
});
const isResumed = trainer.steps > 0;
await report(step);
await report(step);
if (!isResumed) {
  await report(async () => {
    await checkpoints.save({ trainer }, { step: trainer.steps, group, background: true });
    return "training stalled for the save";
  });
  await report(step);
  await report(async () => {
    await checkpoints.flush();
    return "waited for the rest of the save";
  });
}
await group.close();
