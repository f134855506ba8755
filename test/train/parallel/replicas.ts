import { expect, onTestFinished, vi } from "vitest";
import * as ts from "../../../src/train/index.js";
import { openGroups } from "../../support/ranks.js";
import { expectAllClose, floats, integers, weightsOf } from "../engine/arrays.js";

export const mlp = () => new ts.Sequential(new ts.Linear(5, 8), new ts.Tanh(), new ts.Linear(8, 3));

/** A bias before a batch norm has a gradient of pure rounding error, so these layers have none. */
export const normalised = () =>
  new ts.Sequential(new ts.Linear(5, 8, { bias: false }), new ts.SyncBatchNorm(8), new ts.Tanh(), new ts.Linear(8, 3));

export const batchOf = (size, seed = 0) => [floats([size, 5], seed), integers([size], 3, seed)];

/** A trainer, with its model as `model`. Every one starts from the same weights unless `seed` differs. */
export function replica(
  create,
  { seed = 0, optimize = (p) => new ts.SGD(p, { lr: 0.5, momentum: 0.5 }), ...options } = {},
) {
  ts.manualSeed(seed);
  const model = create();
  const loss = (x, y) => ts.crossEntropy(model.forward(x), y);
  return Object.assign(new ts.DataParallel(model, { optimizer: optimize(model.parameters()), loss, ...options }), {
    model,
  });
}

/** Runs `body` on every rank of a new job, checks that all end with the very same weights, and gives those. */
export async function trainOnRanks(worldSize, create, body, optionsOf = (_rank) => ({})) {
  const groups = await openGroups(worldSize);
  const trainers = groups.map((group, rank) => replica(create, { group, ...optionsOf(rank) }));
  await Promise.all(trainers.map((trainer, rank) => body(trainer, rank, groups[rank])));
  const weights = await Promise.all(trainers.map((trainer) => weightsOf(trainer.model)));
  const digests = await Promise.all(weights.map((tensors) => ts.weightsSha256({ tensors })));
  expect(new Set(digests).size, "distinct sets of weights").toBe(1);
  return weights[0];
}

/** Checks `weights` against those of one process that takes a step for each batch. */
export async function expectAsAlone(weights, create, batches, options = {}, tolerance = undefined) {
  const trainer = replica(create, options);
  const initial = await ts.weightsSha256(trainer.model);
  for (const batch of batches) await trainer.step(...batch);
  expect(await ts.weightsSha256(trainer.model)).not.toBe(initial);
  expectAllClose(weights, await weightsOf(trainer.model), tolerance);
}

/** Collects what is passed to `console.warn` until the test ends. */
export function captureWarnings() {
  const warnings = [];
  const spy = vi.spyOn(console, "warn").mockImplementation((text) => {
    // Every job says this where there is no addon.
    if (!text.includes("instead of shared memory")) warnings.push(text);
  });
  onTestFinished(() => spy.mockRestore());
  return warnings;
}
