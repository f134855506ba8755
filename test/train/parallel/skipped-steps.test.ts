import { expect, test } from "vitest";
import * as ts from "../../../src/train/index.js";
import { onRanks } from "../../support/rank-groups.js";
import { weightsOf } from "../engine/arrays.js";
import { batchOf, captureWarnings, mlp, normalised, replica, trainOnRanks } from "./replicas.js";

function poisoned(value = Number.NaN) {
  const batch = batchOf(4);
  batch[0].data[3] = value;
  return batch;
}

const withBuffers = () => new ts.Sequential(new ts.BatchNorm(5), normalised());

test.each([undefined, "optimizer", "gradients", "parameters"])(
  "with shard %s, NaN in some ranks' batches leaves everything as it was on all, and they are named",
  async (shard) => {
    const warnings = captureWarnings();
    const train = async (trainer, rank) => {
      await trainer.step(...batchOf(4, rank));
      const before = await weightsOf(trainer);
      expect((await trainer.step(...(rank === 1 ? batchOf(4) : poisoned()))).updated).toBe(false);
      await trainer.accumulate(...(rank === 1 ? poisoned(Number.POSITIVE_INFINITY) : batchOf(4)));
      expect((await trainer.step(...batchOf(4))).updated).toBe(false);
      expect(await weightsOf(trainer)).toEqual(before);
      await trainer.accumulate(...batchOf(4));
      expect((await trainer.step(...batchOf(4))).updated).toBe(true);
      expect(trainer.steps).toBe(4);
    };
    const weights = await trainOnRanks(3, withBuffers, train, () => ({ shard, clipValue: 1 }));
    expect(Object.values(weights).every(({ data }) => data.every(Number.isFinite))).toBe(true);
    expect(warnings).toEqual([
      expect.stringMatching(/skipped step 2: .* in the batch of ranks 0, 2$/),
      expect.stringMatching(/skipped step 3: .* in the batch of rank 1$/),
    ]);
  },
);

test.each([undefined, "parameters"])(
  "with shard %s, an infinite gradient of a finite loss is traced to its rank",
  async (shard) => {
    const warnings = captureWarnings();
    const create = () => Object.assign(new ts.Sequential(), { weight: new ts.Parameter([2], 1) });
    const train = async (trainer, rank) => {
      const { loss, updated } = await trainer.step({ data: Float32Array.of(0, rank), shape: [1, 2] });
      expect([Number.isFinite(loss), updated]).toEqual([true, false]);
    };
    const models = [create(), create()];
    const options = (rank) => ({ shard, clipValue: 1, loss: (x) => models[rank].weight.sub(x).sqrt().sum() });
    const queue = [...models];
    await trainOnRanks(2, () => queue.shift(), train, options);
    expect(warnings).toEqual([expect.stringContaining("in the gradients of rank 1")]);
  },
);

test("many skipped steps in a row are an error on every rank", async () => {
  const warnings = captureWarnings();
  const train = async (trainer, rank) => {
    const bad = () => trainer.step(...(rank === 1 ? poisoned() : batchOf(4)));
    for (let step = 0; step < 10; step++) await bad();
    await trainer.step(...batchOf(4));
    for (let step = 0; step < 10; step++) await bad();
    await expect(bad()).rejects.toThrow(/11 steps in a row were skipped.* batch of rank 1;.*maxSkippedSteps/);
  };
  await trainOnRanks(2, mlp, train);
  expect(warnings.length).toBe(20);
  await expect(replica(mlp, { maxSkippedSteps: 0 }).step(...poisoned())).rejects.toThrow("batch of rank 0");
});

test("a loss scaler's own overflows are neither reported nor counted, even in another rank's shard", async () => {
  const warnings = captureWarnings();
  const scalers = [0, 1, 2].map(() => new ts.DynamicLossScaler({ initialScale: 2 ** 40 }));
  const train = async (trainer) => {
    while (!(await trainer.step(...batchOf(4))).updated);
  };
  await trainOnRanks(3, mlp, train, (rank) => ({ scaler: scalers[rank], shard: "gradients", precision: "float16" }));
  expect(scalers[0].skippedSteps).toBeGreaterThan(11);
  expect(new Set(scalers.map(({ scale }) => scale)).size).toBe(1);
  expect(warnings).toEqual([]);
});

test("gradients that were reduced by hand are checked too", async () => {
  const warnings = captureWarnings();
  const trainer = replica(withBuffers);
  const before = await weightsOf(trainer);
  await trainer.accumulate(...poisoned());
  expect(await trainer.applyGradients()).toBe(false);
  expect(await weightsOf(trainer)).toEqual(before);
  expect(warnings.length).toBe(1);
});

/** Its variance overflows, so the batch norm gives zeros, and the loss and the gradients stay finite. */
function huge() {
  const batch = batchOf(4);
  batch[0].data.set([1e20, 0, 0, 0, 0, -1e20]);
  return batch;
}

test.each([
  ["a batch norm", () => new ts.BatchNorm(5), {}, "rank 1"],
  ["a sharded model with a scaler", () => new ts.BatchNorm(5), { shard: "parameters" }, "rank 1"],
  ["a synchronised batch norm", () => new ts.SyncBatchNorm(5), {}, "ranks 0, 1"],
])("a step that overflows only the buffer of %s is skipped on all ranks", async (_, norm, options, ranks) => {
  const warnings = captureWarnings();
  const train = async (trainer, rank) => {
    await trainer.step(...batchOf(4));
    const before = await weightsOf(trainer);
    const bad = rank === 1 ? huge() : batchOf(4);
    const { loss, updated } = await trainer.step(...bad);
    await trainer.accumulate(...bad);
    expect([Number.isFinite(loss), updated, (await trainer.step()).updated]).toEqual([true, false, false]);
    expect(await weightsOf(trainer)).toEqual(before);
    expect((await trainer.step(...batchOf(4))).updated).toBe(true);
  };
  const optionsOf = () => ({ ...options, scaler: options.shard && new ts.DynamicLossScaler() });
  await trainOnRanks(2, () => new ts.Sequential(norm(), mlp()), train, optionsOf);
  const cause = `it would put NaN or Infinity in the buffer 0.running_var on ${ranks}`;
  expect(warnings).toEqual([2, 3].map((step) => `tsrun: skipped step ${step}: ${cause}`));
});

test("a buffer may keep the infinities that it had, and take -Infinity, but not NaN", async () => {
  const least = new ts.ModuleBuffer([2], Number.POSITIVE_INFINITY);
  const loss = (x) => {
    least.assign(least.minimum(x.log().flatten()));
    return trainer.model.layers[0].weight.sum();
  };
  const trainer = replica(mlp, { loss, maxSkippedSteps: 0 });
  const step = (...values) => trainer.step({ data: Float32Array.from(values), shape: [1, 2] });
  expect((await step(Number.POSITIVE_INFINITY, 0)).updated).toBe(true);
  await expect(step(-1, 1)).rejects.toThrow("NaN or Infinity in a buffer outside the trainer's model on rank 0");
  expect([...(await least.read()).data]).toEqual([Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY]);
});

test("ranks that reduce by hand all update, but keep no buffer that overflowed", async () => {
  const warnings = captureWarnings();
  await onRanks(2, async (group) => {
    const trainer = replica(withBuffers, { group });
    await trainer.accumulate(...(group.rank === 1 ? huge() : batchOf(4)));
    expect(await trainer.applyGradients()).toBe(true);
    expect((await trainer.model.layers[0].running_var.read()).data.every(Number.isFinite)).toBe(true);
  });
  expect(warnings).toEqual([expect.stringContaining("rank 1 keeps its buffers as they were")]);
});

test("finite gradients that would overflow Adam's moments are skipped, unless they are clipped", async () => {
  const warnings = captureWarnings();
  for (const clipNorm of [undefined, 1]) {
    const loss = (x) => trainer.model.forward(x).sum().mul(1e25);
    const trainer = replica(mlp, { loss, clipNorm, optimize: (parameters) => new ts.Adam(parameters) });
    expect((await trainer.step(batchOf(4)[0])).updated).toBe(clipNorm !== undefined);
    expect(Object.values(await weightsOf(trainer)).every(({ data }) => data.every(Number.isFinite))).toBe(true);
  }
  expect(warnings).toEqual([expect.stringMatching(/norm is \S+e\+2\d, which float32 cannot square/)]);
});
