import { expect, onTestFinished, test, vi } from "vitest";
import { loadRuntime } from "../../../../src/train/engine/run/runtime.js";
import * as ts from "../../../../src/train/index.js";
import { copyElements, lazyTensor } from "../../../../src/worker/state/tensors.js";
import { onRanks } from "../../../support/rank-groups.js";
import { onEach, openGroups } from "../../../support/ranks.js";
import { scratchFolder } from "../../../support/scratch.js";
import { expectAllClose, expectClose, floats, integers, rows, weightsOf } from "../../engine/arrays.js";
import { batchOf, expectAsAlone, mlp, replica, trainOnRanks } from "../replicas.js";
import { adamW, Network, SHARD_CHOICES, tokensOf } from "./network.js";

const sharded = () => ({ shard: "parameters" });
const deep = () => new ts.Sequential(...Array.from({ length: 24 }, () => new ts.Linear(96, 96, { bias: false })));
const DEEP_BYTES = 24 * 96 * 96 * 4;
const deepBatch = [floats([2, 96]), integers([2], 96)];

test.each([
  [undefined, undefined, [1, 1, 2]],
  ["optimizer", undefined, [1, 1, 1 / 2]],
  ["gradients", undefined, [1, 1 / 4, 1 / 2]],
  ["parameters", undefined, [1 / 4, 1 / 4, 1 / 2]],
  ["parameters", 2, [1 / 2, 1 / 2, 1]],
])("with shard %s in groups of %s, each of 4 ranks plans for and holds %j models", async (shard, size, shares) => {
  const check = async (trainer) => {
    const { weights, gradients, optimizer, activations } = await trainer.plannedMemory(...deepBatch);
    expect([weights, gradients, optimizer].map((bytes) => bytes / DEEP_BYTES)).toEqual(shares);
    expect(activations).toBeGreaterThan(0);
    // Without the addon, the Node binding holds two more copies of the gradients that leave one stage.
    const copies = loadRuntime().direct ? 0 : 2 * shares[1];
    expect(activations).toBeLessThan(DEEP_BYTES * (1 / 3 + copies));
    await trainer.step(...deepBatch);
    const held = Object.values((await trainer.shardedStateDict()).tensors).map(({ data }) => data.byteLength);
    expect(held.reduce((sum, bytes) => sum + bytes)).toBe(weights + optimizer);
  };
  await trainOnRanks(4, deep, check, () => ({ shard, shardGroupSize: size, optimize: adamW, bucketBytes: 1 }));
});

test("a model that is loaded lazily by rank 0 alone is never allocated whole, and wins", async () => {
  const saved = Object.entries(await weightsOf(replica(mlp, { seed: 5 }).model));
  const unread = (tensor) => lazyTensor("F32", tensor.shape, (target, start) => copyElements(tensor, target, start));
  const tensors = Object.fromEntries(saved.map(([name, tensor]) => [name, unread(tensor)]));
  const weights = await trainOnRanks(
    3,
    mlp,
    async (trainer, rank) => {
      if (rank === 0) trainer.model.loadStateDict({ tensors });
      expect(trainer.model.parameters().filter(({ storage }) => storage.isAllocated)).toEqual([]);
      await trainer.step(...rows(batchOf(6), 2 * rank, 2 * rank + 2));
      expect(trainer.model.parameters().filter(({ storage }) => storage.isAllocated)).toEqual([]);
    },
    sharded,
  );
  await expectAsAlone(weights, mlp, [batchOf(6)], { seed: 5 });
});

test("weights that are written or loaded between steps reach the shards", async () => {
  const other = await replica(mlp, { seed: 5 }).model.stateDict();
  const train = async (trainer) => {
    await trainer.step(...batchOf(4));
    trainer.model.loadStateDict(other);
    await trainer.step(...batchOf(4));
    trainer.model.layers[2].bias.write([1, 2, 3]);
    await trainer.step(...batchOf(4));
  };
  expectAllClose(await trainOnRanks(2, mlp, train, sharded), await trainOnRanks(1, mlp, train));
});

test.each(SHARD_CHOICES)("with shard %s, a parameter can be thawed", async (shard) => {
  const create = () => {
    const model = mlp();
    model.layers[0].weight.requiresGrad = false;
    return model;
  };
  const train = async (trainer) => {
    await trainer.step(...batchOf(4));
    trainer.model.layers[0].weight.requiresGrad = true;
    await trainer.step(...batchOf(4));
  };
  expectAllClose(await trainOnRanks(2, create, train, () => ({ shard })), await trainOnRanks(1, create, train));
});

test("ranks serve one that evaluates or gathers while they wait to step or have joined", async () => {
  const alone = replica(mlp);
  await alone.step(...batchOf(4));
  const [x] = batchOf(3);
  const [expected, state] = [await alone.compile((input) => alone.model.forward(input))(x), await weightsOf(alone)];
  const train = async (trainer, rank) => {
    const evaluate = trainer.compile((input) => trainer.model.forward(input));
    await trainer.step(...batchOf(4));
    for (let call = 0; call < rank; call++) expectClose(await evaluate(x), expected);
    if (rank === 1) expectAllClose(await weightsOf(trainer), state);
    if (rank !== 0) await trainer.step(...batchOf(4));
    await trainer.join();
  };
  await expectAsAlone(await trainOnRanks(3, mlp, train, sharded), mlp, [batchOf(4), batchOf(4)]);
});

test("a moving average that only some ranks have applied is not mixed with the others' weights", async () => {
  const [x] = batchOf(3);
  const evaluateOnFirst = async (shard, isJoinedInside) => {
    const [result] = await onRanks(2, async (group) => {
      const trainer = replica(mlp, { group, shard });
      const average = new ts.ExponentialMovingAverage(trainer.model);
      const evaluate = trainer.compile((input) => trainer.model.forward(input));
      for (const seed of [0, 1]) await trainer.step(...batchOf(4, seed)).then(() => average.update());
      const output = await average.apply(async () => {
        const own = group.rank === 0 ? await evaluate(x) : undefined;
        if (isJoinedInside) await trainer.join();
        return own;
      });
      await trainer.join();
      return output;
    });
    return result;
  };
  expectClose(await evaluateOnFirst("parameters", true), await evaluateOnFirst(undefined, false));
  await expect(evaluateOnFirst("parameters", false)).rejects.toThrow("only some ranks have applied the moving average");
});

test("a rank that gathers while the others have left is told what they should have done", async () => {
  const groups = await openGroups(2);
  const trainers = groups.map((group) => replica(mlp, { group, ...sharded() }));
  await onEach(trainers, (trainer) => trainer.step(...batchOf(2)));
  await groups[1].close();
  await expect(trainers[0].model.stateDict()).rejects.toThrow("the other ranks must do the same, or be in step()");
});

test.each([
  [3, "parameters", 2, "gradients"],
  [2, "optimizer", 1, undefined],
  [1, undefined, 3, "parameters"],
  [2, "parameters", 4, "parameters"],
])("a checkpoint of %i ranks with shard %s resumes on %i with %s", async (before, first, after, second) => {
  const folder = scratchFolder();
  const batches = [0, 1, 2, 3].map((seed) => batchOf(12, seed));
  const train = async (trainer, { rank, worldSize }, steps) => {
    const share = 12 / worldSize;
    while (trainer.steps < steps) await trainer.step(...rows(batches[trainer.steps], rank * share, (rank + 1) * share));
  };
  const save = async (trainer, _, group) => {
    await train(trainer, group, 2);
    await new ts.Checkpoints(folder).save({ trainer }, { step: 2, group });
  };
  const resume = async (trainer, _, group) => {
    await new ts.Checkpoints(folder).restore({ trainer }, { group });
    expect(trainer.steps).toBe(2);
    await train(trainer, group, 4);
  };
  await trainOnRanks(before, mlp, save, () => ({ shard: first, optimize: adamW }));
  const weights = await trainOnRanks(after, mlp, resume, () => ({ shard: second, optimize: adamW, seed: 9 }));
  await expectAsAlone(weights, mlp, batches, { optimize: adamW });
});

test("shards are not used in a group of another size until a state has been loaded", async () => {
  const trainers = (await openGroups(2)).map((group) => replica(mlp, { group, ...sharded() }));
  await onEach(trainers, (trainer) => trainer.step(...batchOf(4)));
  const [state] = await onEach(trainers, (trainer) => trainer.stateDict());
  const [trainer] = trainers;
  trainer.setGroup((await openGroups(1))[0]);
  await expect(trainer.step(...batchOf(4))).rejects.toThrow("after setGroup(), load a saved state");
  await trainer.loadStateDict(state);
  await trainer.step(...batchOf(4));
  await expectAsAlone(await weightsOf(trainer.model), mlp, [batchOf(4), batchOf(4)]);
});

test.each(["bfloat16", "float16"])(
  "in %s, matrices are gathered in two bytes, for the same result",
  async (precision) => {
    const create = () => new Network({ width: 16 });
    const types = new Set();
    const train = async (trainer, rank, group) => {
      const allGather = vi.spyOn(Object.getPrototypeOf(group), "allGather");
      onTestFinished(() => allGather.mockRestore());
      for (const step of [0, 1]) await trainer.step(...tokensOf(2, 10 * step + rank));
      for (const [values] of allGather.mock.calls) types.add(values.constructor);
    };
    const options = (more) => () => ({
      precision,
      bucketBytes: 1,
      optimize: (p) => new ts.SGD(p, { lr: 0.1 }),
      ...more,
    });
    const expected = await trainOnRanks(2, create, train, options());
    expect(types).not.toContain(Uint16Array);
    expectAllClose(await trainOnRanks(2, create, train, options(sharded())), expected, 1e-6);
    expect(types).toContain(Uint16Array);
    const inFloat32 = await trainOnRanks(2, create, train, options({ precision: "float32" }));
    expect(inFloat32).not.toEqual(expected);
    expectAllClose(inFloat32, expected, 0.01);
  },
);

test('with shard "optimizer", hooks and reducing by hand still work', async () => {
  const train = async (trainer, rank, group) => {
    await trainer.step(...rows(batchOf(8), 4 * rank, 4 * rank + 4));
    await trainer.accumulate(...rows(batchOf(8), 4 * rank, 4 * rank + 4));
    for (const { data } of Object.values(trainer.gradients())) await group.allReduce(data, { op: "avg" });
    await trainer.applyGradients();
  };
  const weights = await trainOnRanks(2, mlp, train, () => ({ shard: "optimizer", hook: ts.float16Hook() }));
  await expectAsAlone(weights, mlp, [batchOf(8), batchOf(8)], {}, 1e-3);
});

test("a rank that fails in mid-pass does not leave the others waiting", async () => {
  const trainers = (await openGroups(2)).map((group) => {
    const loss = (x, y) => ts.crossEntropy(trainer.model.forward(x), y, { reduction: "sum" });
    const trainer = replica(mlp, { group, ...sharded(), loss: (x, y) => loss(x, y.add(group.rank * 3)) });
    return trainer;
  });
  await onEach(trainers, (trainer) => expect(trainer.step(...batchOf(4))).rejects.toThrow("is out of range"));
});

test("what cannot work is refused, with what to do instead", async () => {
  const [group] = await openGroups(3);
  const refusals = [
    [{ shard: "parameter" }, /unknown shard parameter.*did you mean parameters/i],
    [{ precision: "bf16" }, "choose from float32, bfloat16, float16"],
    [{ shard: "gradients", hook: ts.float16Hook() }, "a hook needs whole gradients"],
    [{ shard: "parameters", overlap: false }, "overlap: false needs whole gradients"],
    [{ shardGroupSize: 2 }, "shardGroupSize needs the shard option"],
    [{ shard: "parameters", shardGroupSize: 2, group }, "must divide the group's 3 ranks"],
  ];
  for (const [options, message] of refusals) expect(() => replica(mlp, options)).toThrow(message);
  const withOwnState = () => Object.assign(mlp(), { stateDict: () => ({ tensors: {}, values: { epoch: 1 } }) });
  expect(() => replica(withOwnState, sharded())).toThrow("would pass over the model's own stateDict()");

  const trainer = replica(mlp, sharded());
  expect(() => replica(() => trainer.model)).toThrow("another trainer has sharded this model");
  await trainer.step(...batchOf(2));
  expect(() => trainer.gradients()).toThrow("no rank has whole gradients");
  await expect(ts.compile((x) => trainer.model.forward(x))(batchOf(2)[0])).rejects.toThrow("trainer.compile(fn)");
  await expect(trainer.model.layers[0].weight.read()).rejects.toThrow("model.stateDict()");
});
