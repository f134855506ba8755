import { expect, test } from "vitest";
import * as nn from "../../../src/train/index.js";
import { History } from "../../../src/worker/elastic/history.js";
import { runElastic } from "../../../src/worker/index.js";
import { onEach, openGroups } from "../../support/ranks.js";
import { scratchFolder } from "../../support/scratch.js";
import { captureWarnings } from "../../train/parallel/replicas.js";

const newModel = () => new nn.Sequential(new nn.Linear(3, 5), new nn.BatchNorm(5), new nn.Linear(5, 1));

function newWorker(shard) {
  const model = newModel();
  const optimizer = new nn.Adam(model.parameters(), { lr: 0.1 });
  const loss = (inputs) => model.forward(inputs).square().mean();
  const trainer = new nn.DataParallel(model, { device: "cpu", optimizer, loss, shard });
  return { model, trainer, history: new History({ model, trainer }, undefined) };
}

const batchOf = (rank) => ({ data: Float32Array.of(1, rank, 3, -2, 0.5, 1), shape: [2, 3] });

test.each([undefined, "optimizer", "parameters"])(
  "with shard %s, a step that was not committed is undone, weights and moments alike, on fewer ranks",
  async (shard) => {
    const folder = scratchFolder();
    const workers = [0, 1, 2].map(() => newWorker(shard));
    const [committed] = await onEach(await openGroups(3), async (group, rank) => {
      const { model, trainer, history } = workers[rank];
      await history.agree(group);
      await trainer.step(batchOf(rank));
      await history.accept(1, await history.flatten());
      const digests = { trainer: await nn.weightsSha256(trainer), model: await nn.weightsSha256(model) };
      await new nn.Checkpoints(folder).save({ trainer }, { step: 1, group });
      await trainer.step(batchOf(rank));
      expect(await nn.weightsSha256(model)).not.toBe(digests.model);
      return digests;
    });
    await onEach(await openGroups(2, () => ({ TSRUN_GENERATION: "2" })), async (group, rank) => {
      const { trainer, history } = workers[2 - rank];
      await history.agree(group);
      expect([trainer.steps, await nn.weightsSha256(trainer)]).toEqual([1, committed.trainer]);
      expect((await trainer.step(batchOf(rank))).loss).toBeGreaterThan(0);
    });
    const model = newModel();
    await new nn.Checkpoints(folder).restore({ trainer: model });
    expect(await nn.weightsSha256(model)).toBe(committed.model);
  },
);

test("a job that gives up after too many skipped steps first saves its last commit", async () => {
  captureWarnings();
  const folder = scratchFolder();
  const { trainer } = newWorker("parameters");
  const body = async ({ commit }) => {
    for (; ; await commit()) await trainer.step(batchOf(trainer.steps < 3 ? 1 : Number.NaN));
  };
  const job = runElastic({ trainer }, body, { checkpoints: new nn.Checkpoints(folder) });
  await expect(job).rejects.toThrow("11 steps in a row were skipped");
  const resumed = newWorker(undefined).trainer;
  await new nn.Checkpoints(folder).restore({ trainer: resumed });
  expect(resumed.steps).toBe(13);
});
