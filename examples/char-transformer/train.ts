// Trains a transformer to guess the next character of a text, then lets it write:
//   tsrun --nproc-per-node 2 examples/char-transformer/train.ts --shard parameters
import {
  AdamW,
  Checkpoints,
  cosineDecay,
  crossEntropy,
  DataParallel,
  DynamicLossScaler,
  type HostTensor,
  Sampler,
  warmup,
} from "@tsrun/elastic/train";
import { type ElasticContext, ProgressBar, runElastic } from "@tsrun/elastic/worker";
import { printErrorsAsOneLine } from "../command-line.js";
import { readFlags } from "./flags.js";
import { Transformer } from "./model.js";
import { readText } from "./text.js";

const STEPS_BETWEEN_LOGS = 50;

printErrorsAsOneLine();
const flags = readFlags();
const { context, steps, shard, precision, device } = flags;
const { alphabet, tokens } = readText(flags.text, context + 1);

const model = new Transformer(alphabet.length, flags);
const trainer = new DataParallel(model, {
  shard,
  precision,
  device,
  scaler: precision === "float16" ? new DynamicLossScaler() : undefined,
  optimizer: new AdamW(model.parameters(), { lr: flags.lr }),
  schedule: warmup(20, cosineDecay(steps)),
  clipNorm: 1,
  loss: (seen, next) => crossEntropy(model.forward(seen).reshape([-1, alphabet.length]), next.flatten()),
});
const likeliest = trainer.compile((seen) => model.forward(seen).argmax(2));
// A sample is the place where a stretch of the text starts.
const sampler = new Sampler({ size: tokens.length - context, batchSize: flags.batchSize });
const checkpoints = flags.checkpointDir === undefined ? undefined : new Checkpoints(flags.checkpointDir);
const saveEvery = checkpoints && Math.ceil(flags.saveEvery / flags.commitEvery);

// After a fault or a resize, `run` is called again with a new group, and the trainer and sampler as last committed.
await runElastic({ trainer, sampler }, run, { checkpoints, saveEvery });

async function run({ group, commit }: ElasticContext<object>): Promise<void> {
  const isFirst = group.rank === 0;
  if (isFirst && trainer.steps > 0) console.log(`resumed from step ${trainer.steps}`);
  if (isFirst) console.log(await describeJob(group.worldSize));

  model.train();
  const bar = new ProgressBar({ total: steps, initial: trainer.steps });
  try {
    while (trainer.steps < steps) {
      for (const starts of sampler) {
        const { loss } = await trainer.step(stretches(starts), stretches(starts.map((start) => start + 1)));
        const isLast = trainer.steps === steps;
        if (isLast || trainer.steps % flags.commitEvery === 0) await commit();
        bar.update(1, { loss });
        if (isFirst && (isLast || trainer.steps % STEPS_BETWEEN_LOGS === 0)) {
          bar.log(`step ${trainer.steps}: loss ${loss.toFixed(3)}`);
        }
        if (isLast) break;
      }
    }
  } finally {
    bar.close();
  }

  if (isFirst && flags.write > 0) console.log(await write(flags.write));
  // With sharded parameters, rank 0 needs the others' shards while it writes.
  await trainer.join();
}

async function describeJob(ranks: number): Promise<string> {
  const parameters = model.parameters().reduce((sum, { size }) => sum + size, 0);
  const batch = stretches(Array(flags.batchSize).fill(0));
  const memory = Object.entries(await trainer.plannedMemory(batch, batch));
  const figures = memory.map(([kind, bytes]) => `${kind} ${(bytes / 2 ** 20).toFixed(1)}`).join(", ");
  return `training ${parameters.toLocaleString("en-US")} parameters on ${ranks} ranks; MiB a rank: ${figures}`;
}

function stretches(starts: number[]): HostTensor {
  const data = new Int32Array(starts.length * context);
  for (const [row, start] of starts.entries()) data.set(tokens.subarray(start, start + context), row * context);
  return { data, shape: [starts.length, context] };
}

/** Goes on from the text's start, always with the likeliest character. */
async function write(length: number): Promise<string> {
  model.eval();
  const written = [...tokens.subarray(0, context)];
  while (written.length < context + length) {
    const { data } = await likeliest({ data: Int32Array.from(written.slice(-context)), shape: [1, context] });
    written.push(Number(data.at(-1)));
  }
  return written.map((token) => alphabet[token]).join("");
}
