import { beforeAll, expect, test } from "vitest";
import * as ts from "../../../../src/train/index.js";
import { describeWith, swiftShaderIcd } from "../../../support/peers.js";
import { onEach, openGroups } from "../../../support/ranks.js";
import { expectAllClose, weightsOf } from "../../engine/arrays.js";
import { replica } from "../replicas.js";
import { adamW, Network, SHARD_CHOICES, tokensOf } from "./network.js";

const STEPS = 3;

/** A job in which every choice is drawn from `seed`. */
function drawJob(seed, worldSize) {
  const random = new ts.Random("sharding", seed);
  const oneOf = (...choices) => choices[random.integer(choices.length)];
  const [words, batchNorm] = [5 + random.integer(30), oneOf(false, false, true)];
  const accumulations = () => random.integer(3);
  const inCommon = accumulations();
  return {
    worldSize,
    shape: { words, batchNorm, width: 2 + random.integer(20), depth: 1 + random.integer(2), tied: oneOf(true, false) },
    frozen: oneOf([], ["embed.weight"], ["blocks.0.1.weight", "head.bias"]),
    scaled: oneOf(true, false),
    shardGroupSize: oneOf(undefined, ...[1, 2, 3].filter((size) => worldSize % size === 0)),
    options: {
      optimize: oneOf(adamW, (parameters) => new ts.SGD(parameters, { lr: 0.1, momentum: 0.9, weightDecay: 0.01 })),
      bucketBytes: oneOf(undefined, 1, 700, 3000),
      clipNorm: oneOf(undefined, 0.3),
      clipValue: oneOf(undefined, 0.02),
    },
    ranks: Array.from({ length: worldSize }, (_, rank) => ({
      branch: random.integer(2),
      rows: 2 + random.integer(2),
      steps: rank === 0 ? STEPS : oneOf(0, 1, STEPS, STEPS),
      emptyStep: rank === 0 ? -1 : random.integer(2 * STEPS),
      accumulations: batchNorm ? inCommon : accumulations(),
    })),
  };
}

/** Gives the trainer's whole state and an evaluation, having checked that all ranks have the same. */
async function run(job, groups, { recompute, ...options }) {
  const { words } = job.shape;
  const create = () => {
    const model = new Network({ ...job.shape, recompute });
    for (const [name, parameter] of model.namedParameters()) parameter.requiresGrad = !job.frozen.includes(name);
    return model;
  };
  const outcomes = await onEach(groups, async (group, rank) => {
    const scaler = job.scaled ? new ts.DynamicLossScaler({ growthInterval: 2 }) : undefined;
    // Every rank draws other weights, and rank 0's must win.
    const trainer = replica(create, { ...job.options, ...options, group, scaler, seed: rank });
    const { branch, rows, steps, emptyStep, accumulations } = job.ranks[rank];
    trainer.model.branch = branch;
    for (let step = 0; step < steps; step++) {
      const batch = (pass) => tokensOf(step === emptyStep ? 0 : rows, 100 * rank + 10 * step + pass, words);
      for (let pass = 0; pass < accumulations; pass++) await trainer.accumulate(...batch(pass));
      expect((await trainer.step(...batch(9))).updated).toBe(true);
    }
    await trainer.join();
    trainer.model.branch = 0;
    trainer.model.eval();
    const logits = await trainer.compile((tokens) => trainer.model.forward(tokens))(tokensOf(2, 7, words)[0]);
    return { ...(await weightsOf(trainer)), logits };
  });
  for (const outcome of outcomes.slice(1)) expect(outcome).toEqual(outcomes[0]);
  return outcomes[0];
}

async function expectAsUnsharded(job, variants, tolerance) {
  const groups = await openGroups(job.worldSize);
  const expected = await run(job, groups, {});
  for (const variant of variants) {
    expectAllClose(await run(job, groups, { shardGroupSize: job.shardGroupSize, ...variant }), expected, tolerance);
  }
}

const cases = Number(process.env.TSRUN_SHARDING_CASES ?? 10);

test.each(Array.from({ length: cases }, (_, seed) => [seed, 1 + ((seed + 1) % 5)]))(
  "job %i on %i ranks trains as without sharding",
  (seed, worldSize) => {
    const variants = SHARD_CHOICES.map((shard, index) => ({ shard, recompute: (seed + index) % 2 === 0 }));
    return expectAsUnsharded(drawJob(seed, worldSize), variants, 5e-5);
  },
);

describeWith(["swiftshader"], "on WebGPU", () => {
  beforeAll(() => {
    process.env.VK_ICD_FILENAMES = swiftShaderIcd;
  });

  test("every kind of sharding trains as the CPU does without it", { timeout: 120_000 }, () => {
    const variants = SHARD_CHOICES.map((shard) => ({ shard, device: "webgpu", recompute: shard === "parameters" }));
    return expectAsUnsharded({ ...drawJob(0, 2), shardGroupSize: undefined }, variants, 1e-3);
  });
});
