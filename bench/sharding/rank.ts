// `rank.ts MODEL WEIGHTS STEPS [SHARD [PRECISION [recompute]]]` trains GPT-2, and prints a Report. SHARD may be `none`.
// An empty WEIGHTS leaves the model's own.
import {
  AdamW,
  activationCheckpoint,
  DataParallel,
  type DataParallelOptions,
  readSafetensors,
} from "@tsrun/elastic/train";
import { initProcessGroup } from "@tsrun/elastic/worker";
import { GPT2_124M, GPT2_384, Gpt2, gpt2Batch } from "../engine/gpt2.js";

export interface Report {
  /** Rank 0's. */
  losses: number[];
  milliseconds: number[];
  /** That of the rank that took the most. */
  peakMiB: number;
}

const [name, weights, steps, shard = "none", precision, recompute] = process.argv.slice(2);
const size = { ...(name === "gpt2-124m" ? GPT2_124M : GPT2_384), dropout: 0 };
const group = await initProcessGroup();
const model = new Gpt2(size);
if (weights) model.loadStateDict(await readSafetensors(weights));
if (recompute) model.runBlock = (block, x) => activationCheckpoint((input) => block.forward(input), x);
const trainer = new DataParallel(model, {
  group,
  ...({ shard: shard === "none" ? undefined : shard, precision } as Pick<DataParallelOptions, "shard" | "precision">),
  optimizer: new AdamW(model.parameters(), { lr: 1e-4 }),
  loss: (tokens, targets) => model.forward(tokens, targets),
});

const report: Report = { losses: [], milliseconds: [], peakMiB: 0 };
for (let step = 0; step < Number(steps); step++) {
  const batch = gpt2Batch(size, 1, 256, step * group.worldSize + group.rank);
  const start = performance.now();
  report.losses.push((await trainer.step(...batch)).loss);
  await group.barrier();
  report.milliseconds.push(performance.now() - start);
}
report.peakMiB = Math.max(...(await group.allGatherObject(process.resourceUsage().maxRSS / 1024)));
if (group.rank === 0) console.log(JSON.stringify(report));
await group.close();
