import { expect, onTestFinished, test, vi } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import { Session } from "../../../src/train/engine/run/session.js";
import * as ts from "../../../src/train/index.js";
import { openGroups } from "../../support/ranks.js";
import { scratchFolder } from "../../support/scratch.js";
import { weightsOf } from "../engine/arrays.js";
import { batchOf, expectAsAlone, mlp, normalised, replica, trainOnRanks } from "./replicas.js";

const withDropout = () => new ts.Sequential(new ts.Dropout(0.3), normalised());
const stateful = () => ({
  optimize: (parameters) => new ts.AdamW(parameters, { lr: 0.01 }),
  schedule: ts.cosineDecay(6),
  scaler: new ts.DynamicLossScaler({ growthInterval: 2 }),
});

async function trainUntil(trainer, steps, rank = 0) {
  while (trainer.steps < steps) await trainer.step(...batchOf(4, 10 * trainer.steps + rank));
}

test("a run resumed from a checkpoint ends with the same bits", async () => {
  const checkpoints = new ts.Checkpoints(scratchFolder());
  const [first, second] = [replica(withDropout, stateful()), replica(withDropout, { ...stateful(), seed: 9 })];
  await trainUntil(first, 3);
  await checkpoints.save({ trainer: first }, { step: 3 });
  const model = withDropout();
  await checkpoints.restore({ trainer: model });
  expect(await weightsOf(model)).toEqual(await weightsOf(first.model));

  await checkpoints.restore({ trainer: second });
  for (const trainer of [first, second]) await trainUntil(trainer, 6);
  expect(await ts.weightsSha256(second)).toBe(await ts.weightsSha256(first));
});

test("format 1 still loads, and a later one is refused", async () => {
  const trainer = replica(withDropout, { ...stateful(), seed: 9 });
  await ts.loadCheckpoint(packageFile("test/train/parallel/trainer-v1.safetensors"), { trainer });
  expect(trainer.steps).toBe(3);
  await trainUntil(trainer, 5);
  const batches = [0, 10, 20, 30, 40].map((seed) => batchOf(4, seed));
  await expectAsAlone(await weightsOf(trainer.model), withDropout, batches, stateful());

  const { tensors, values } = await trainer.stateDict();
  await expect(trainer.loadStateDict({ tensors, values: { ...values, trainerVersion: 2 } })).rejects.toThrow(
    "upgrade tsrun",
  );
});

test("after a peer is lost in mid-step, a new group and the saved state make it whole without recompiling", async () => {
  const options = () => ({ ...stateful(), bucketBytes: 1 });
  const undisturbed = await trainOnRanks(2, withDropout, (trainer, rank) => trainUntil(trainer, 4, rank), options);

  const groups = await openGroups(2);
  let isDoomed = false;
  const trainers = groups.map((group) => replica(withDropout, { group, ...options() }));
  await Promise.all(trainers.map((trainer, rank) => trainUntil(trainer, 2, rank)));
  const saved = structuredClone(await trainers[0].stateDict());
  // The last bucket's exchange fails, after the pass has already changed the running statistics.
  const allReduce = groups[1].allReduce.bind(groups[1]);
  groups[1].allReduce = (values) => {
    isDoomed ||= values.length === 40;
    if (isDoomed) groups[1].abort(new Error("lost"));
    return allReduce(values);
  };
  await Promise.all(trainers.map((trainer, rank) => expect(trainUntil(trainer, 3, rank)).rejects.toThrow("lost")));

  const creations = vi.spyOn(Session, "create");
  onTestFinished(() => creations.mockRestore());
  const resume = async (group, rank) => {
    trainers[rank].setGroup(group);
    await trainers[rank].loadStateDict(saved);
    await trainUntil(trainers[rank], 4, rank);
    expect(await weightsOf(trainers[rank].model)).toEqual(undisturbed);
  };
  await Promise.all((await openGroups(2)).map(resume));
  expect(creations).not.toHaveBeenCalled();
});

test("dropout has its own stream for each rank, step, pass and layer, and keeps the mean", async () => {
  const masks = [];
  const ones = { data: new Float32Array(20_000).fill(1), shape: [1, 20_000] };
  const train = async (group) => {
    const [dropout, gain] = [new ts.Dropout(0.25), new ts.Linear(1, 1)];
    const loss = (x) => [gain.weight.sum(), dropout.forward(x), dropout.forward(x)];
    const trainer = replica(() => gain, { group, loss });
    const preview = await trainer.compile((x) => dropout.forward(x))(ones);
    const results = [await trainer.accumulate(ones), await trainer.step(ones), await trainer.step(ones)];
    expect(preview).toEqual(results[0].outputs[0]);
    masks.push(...results.flatMap(({ outputs }) => outputs.map(({ data }) => data)));
    dropout.eval();
    expect((await trainer.step(ones)).outputs[0]).toEqual(ones);
  };
  await Promise.all((await openGroups(2)).map(train));
  expect(new Set(masks.map(String)).size).toBe(12);
  for (const mask of masks) {
    expect(new Set(mask)).toEqual(new Set([0, Math.fround(4 / 3)]));
    expect(mask.reduce((sum, value) => sum + value) / mask.length).toBeCloseTo(1, 1);
  }
});

test("a model whose update takes several stages is updated whole", async () => {
  class Wide extends ts.Module {
    parts = [1, 2, 3].map((value) => new ts.Parameter([2 ** 21], value));
    forward() {}
  }
  const model = new Wide();
  const loss = () => ts.cat(model.parts).sum();
  const trainer = replica(() => model, { loss, optimize: (p) => new ts.SGD(p, { lr: 0.25, momentum: 1 }) });
  for (const seed of [0, 1]) await trainer.step(...batchOf(1, seed));
  const values = Object.values((await model.stateDict()).tensors).map(({ data }) => [...new Set(data)]);
  expect(values).toEqual([[0.25], [1.25], [2.25]]);
});

test("a frozen parameter stays put until it is thawed", async () => {
  const trainer = replica(mlp);
  const initial = await weightsOf(trainer.model);
  const { weight } = trainer.model.layers[0];
  weight.requiresGrad = false;
  await trainer.step(...batchOf(4));
  expect(await weight.read()).toEqual(initial["0.weight"]);
  expect((await weightsOf(trainer.model))["0.bias"]).not.toEqual(initial["0.bias"]);
  weight.requiresGrad = true;
  await trainer.step(...batchOf(4));
  expect(await weight.read()).not.toEqual(initial["0.weight"]);
});

test("a field of the model can switch its path between steps", async () => {
  class Switch extends ts.Module {
    heads = [mlp(), mlp()];
    chosen = 0;
    traces = 0;
    forward(x) {
      this.traces++;
      return this.heads[this.chosen].forward(x);
    }
  }
  const trainer = replica(() => new Switch());
  for (const chosen of [0, 0, 1, 1, 1]) {
    trainer.model.chosen = chosen;
    await trainer.step(...batchOf(4));
  }
  expect((await trainer.stateDict()).values.optimizer.steps).toEqual([2, 2, 2, 2, 3, 3, 3, 3]);
  expect(trainer.model.traces).toBe(2);
});

test("a bad batch is refused by its cause, and costs nothing", async () => {
  const trainer = replica(mlp);
  const [x, y] = batchOf(2);
  await expect(trainer.step(x, { ...y, data: Int32Array.of(1, 3) })).rejects.toThrow(
    "label 3 is out of range: it must be from 0 to 2",
  );
  await expect(trainer.step(x, { ...y, data: Float32Array.of(1, 2) })).rejects.toThrow("each label must be an integer");
  await expect(trainer.step({ ...x, shape: [3, 5] }, y)).rejects.toThrow(
    "argument 1 has 10 values, but its shape [3,5] needs 15",
  );
  await expect(trainer.step({ ...x, shape: [5, 2] }, y)).rejects.toThrow(
    "5 input features cannot take Tensor float32[5, 2]",
  );
  await expect(trainer.step(x, y.data)).rejects.toThrow("argument 2 must be { data, shape }");
  const running = trainer.step(x, y);
  await expect(trainer.step(x, y)).rejects.toThrow("await each step");
  await running;
  await expectAsAlone(await weightsOf(trainer.model), mlp, [[x, y]]);
});

test("a trainer that is put together wrongly says how", async () => {
  expect(() => replica(mlp, { optimize: () => new ts.Adam(mlp().parameters()) })).toThrow("not in the model");
  expect(() => replica(mlp, { optimize: (p) => new ts.Adam(p, { learningRate: 1 }) })).toThrow(
    "unknown optimizer option learningRate",
  );
  expect(() => replica(mlp, { optimize: (p) => new ts.SGD(p, { lr: -1 }) })).toThrow(
    "lr must be a number of at least 0",
  );
  expect(() => replica(mlp, { clip: 1 })).toThrow("unknown DataParallel option clip");
  await expect(replica(mlp, { loss: (x) => x }).step(...batchOf(2))).rejects.toThrow("must return a float32 scalar");
  await expect(replica(mlp, { loss: (x) => x.sum() }).step(...batchOf(2))).rejects.toThrow("depends on none of");
  await expect(replica(mlp, { hook: ts.float16Hook() }).step(...batchOf(2))).rejects.toThrow("has no process group");
});
