import { expect, test } from "vitest";
import {
  Adam,
  Checkpoints,
  DataParallel,
  DynamicLossScaler,
  Linear,
  mseLoss,
  powerSgdHook,
  ReLU,
  Sampler,
  Sequential,
  weightsSha256,
} from "../../../../src/train/index.js";
import { onRanks } from "../../../support/rank-groups.js";
import { scratchFolder } from "../../../support/scratch.js";
import { normals } from "./buckets.js";

const WIDTH = 16;

/** Learns to copy its input, in several buckets, from a loss scale that overflows at first. */
function job(group, batched) {
  const model = new Sequential(new Linear(WIDTH, 48), new ReLU(), new Linear(48, WIDTH));
  const scaler = new DynamicLossScaler({ initialScale: 2 ** 24 });
  const trainer = new DataParallel(model, {
    group,
    optimizer: new Adam(model.parameters(), { lr: 0.01 }),
    loss: (x) => mseLoss(model.forward(x), x),
    hook: powerSgdHook({ rank: 2, startStep: 0, dtype: "float16", batched }),
    scaler,
    bucketBytes: 1024,
  });
  // An epoch's last step has one sample, so one rank's batch is empty.
  const sampler = new Sampler({ size: 16 * 20 + 1, batchSize: 8, group });
  async function trainUntil(epoch) {
    const losses = [];
    while (sampler.epoch < epoch) {
      for (const indices of sampler) {
        const data = Float32Array.from(indices.flatMap((index) => [...normals(WIDTH, index)]));
        losses.push((await trainer.step({ data, shape: [indices.length, WIDTH] })).loss);
      }
    }
    return losses;
  }
  return { state: { trainer, sampler }, model, scaler, trainUntil };
}

test.each([false, true])(
  "a trainer learns through PowerSGD over float16 (batched: %s), and resumes bit for bit",
  async (batched) => {
    const folder = scratchFolder();
    const digests = await onRanks(2, async (group) => {
      const [first, resumed] = [job(group, batched), job(group, batched)];
      const losses = await first.trainUntil(6);
      expect(first.scaler.skippedSteps).toBeGreaterThan(0);
      expect(losses.at(-2)).toBeLessThan(losses[0] / 4);

      await new Checkpoints(folder).save(first.state, { step: 1, group });
      await new Checkpoints(folder).restore(resumed.state, { group });
      for (const each of [first, resumed]) await each.trainUntil(7);
      return [await weightsSha256(first.model), await weightsSha256(resumed.model)];
    });
    expect(new Set(digests.flat()).size).toBe(1);
  },
);
