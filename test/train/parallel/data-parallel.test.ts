import { readFileSync } from "node:fs";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { Session } from "../../../src/train/engine/run/session.js";
import * as ts from "../../../src/train/index.js";
import { describeWith } from "../../support/peers.js";
import { onEach, openGroups } from "../../support/ranks.js";
import { scratchFolder } from "../../support/scratch.js";
import { expectAllClose, expectClose, floats, rows, weightsOf } from "../engine/arrays.js";
import { batchOf, captureWarnings, expectAsAlone, mlp, normalised, replica, trainOnRanks } from "./replicas.js";

const adam = { optimize: (parameters) => new ts.Adam(parameters, { lr: 0.01 }) };

describe.each([
  ["an MLP", mlp, {}],
  ["an MLP in small buckets", mlp, { bucketBytes: 1 }],
  ["synchronised batch norm", normalised, {}],
  ["synchronised batch norm in small buckets", normalised, { bucketBytes: 1 }],
])("with %s", (_, create, options) => {
  const onRanks = (worldSize, body, more = {}) =>
    trainOnRanks(worldSize, create, body, () => ({ ...options, ...more }));

  test("two ranks with batches of 32 match one with 64", async () => {
    const batches = [0, 1, 2, 3].map((seed) => batchOf(64, seed));
    const train = async (trainer, rank) => {
      for (const batch of batches) await trainer.step(...rows(batch, 32 * rank, 32 * rank + 32));
    };
    await expectAsAlone(await onRanks(2, train, adam), create, batches, adam);
  });

  test.each([[[0, 1, 4, 12]], [[0, 0, 1, 8]]])("batches cut at %j give the gradient of the whole", async (cuts) => {
    const whole = batchOf(cuts[3]);
    const weights = await onRanks(3, (trainer, rank) => trainer.step(...rows(whole, cuts[rank], cuts[rank + 1])));
    await expectAsAlone(weights, create, [whole]);
  });

  test("ranks with 0, 5 and 7 batches end with equal weights, and no bias", async () => {
    const batches = [8, 8, 8, 8, 8, 4, 4].map(batchOf);
    const weights = await onRanks(3, async (trainer, rank) => {
      for (const batch of batches.slice(0, [0, 5, 7][rank]))
        await trainer.step(...rows(batch, rank === 1 ? 4 : 0, rank === 1 ? 8 : 4));
      await trainer.join();
      expect(trainer.steps).toBe(7);
    });
    await expectAsAlone(weights, create, batches);
  });

  test("a rank that has joined follows another's accumulation", async () => {
    const train = async (trainer) => {
      await trainer.accumulate(...batchOf(3, 1));
      await trainer.step(...batchOf(5, 2));
      await trainer.accumulate(...batchOf(4, 3));
    };
    const weights = await onRanks(2, async (trainer, rank) => {
      if (rank === 1) await train(trainer);
      await trainer.join();
    });
    const alone = replica(create);
    await train(alone);
    await alone.step();
    expectAllClose(weights, await weightsOf(alone.model));
  });
});

describe("the start", () => {
  test("rank 0's parameters and buffers replace the others'", async () => {
    const weights = await trainOnRanks(
      2,
      normalised,
      (trainer, rank) => {
        if (rank === 1) trainer.model.layers[1].running_mean.write(Array(8).fill(9));
        return trainer.step(...rows(batchOf(8), 4 * rank, 4 * rank + 4));
      },
      (rank) => ({ seed: rank }),
    );
    await expectAsAlone(weights, normalised, [batchOf(8)]);
  });

  test.each([
    [
      () => new ts.Sequential(new ts.Linear(5, 8), new ts.Tanh(), new ts.Linear(8, 4)),
      "2.weight is a parameter of float32[3, 8] on rank 0, but a parameter of float32[4, 8] on rank 1",
    ],
    [
      () => new ts.Sequential(new ts.Linear(5, 8)),
      "2.weight is a parameter of float32[3, 8] on rank 0, but missing on rank 1",
    ],
  ])("a model that differs is refused on every rank, by name: %#", async (other, difference) => {
    const groups = await openGroups(2);
    const steps = [mlp, other].map((create, rank) => replica(create, { group: groups[rank] }).step(...batchOf(2)));
    await Promise.all(steps.map((step) => expect(step).rejects.toThrow(difference)));
  });
});

// Without the addon, the pass is not cut for buckets, since nothing could send them meanwhile.
describeWith(["compiler"], "the overlap", () => {
  test.each([true, false])("with overlap %s, buckets leave during or after the backward pass", async (overlap) => {
    const [group] = await openGroups(1);
    const runs = vi.spyOn(Session.prototype, "run");
    onTestFinished(() => runs.mockRestore());
    const sent = [];
    const reduce = async ({ parameters }) => void sent.push([parameters[0].name, runs.mock.calls.length]);
    const trainer = replica(mlp, { group, overlap, bucketBytes: 100, hook: { overlaps: true, reduce } });
    await trainer.step(...batchOf(4));
    const [[first, stagesBeforeFirst], [last, stagesBeforeLast]] = sent;
    expect([first, last]).toEqual(["2.bias", "0.bias"]);
    expect(stagesBeforeLast - stagesBeforeFirst).toBe(overlap ? 1 : 0);
  });
});

describe("the exchange", () => {
  test("accumulating sends nothing, and weighs each sample alike", async () => {
    const whole = batchOf(16);
    const weights = await trainOnRanks(2, mlp, async (trainer, rank, group) => {
      await trainer.synchronize();
      const before = group.bytesSent;
      await trainer.accumulate(...rows(whole, 8 * rank, 8 * rank + 1));
      if (rank === 1) await trainer.accumulate(...rows(whole, 9, 12));
      expect(group.bytesSent).toBe(before);
      await trainer.step(...rows(whole, rank === 0 ? 1 : 12, 8 * rank + 8));
    });
    await expectAsAlone(weights, mlp, [whole]);
  });

  test("gradients can be reduced by hand", async () => {
    const weights = await trainOnRanks(2, mlp, async (trainer, rank, group) => {
      await trainer.accumulate(...rows(batchOf(8), 4 * rank, 4 * rank + 4));
      for (const { data } of Object.values(trainer.gradients())) await group.allReduce(data, { op: "avg" });
      await trainer.applyGradients();
    });
    await expectAsAlone(weights, mlp, [batchOf(8)]);
  });

  test("a hook and a loss scale keep uneven batches unbiased", async () => {
    const step = (trainer, rank) => trainer.step(...rows(batchOf(8), rank, rank === 0 ? 1 : 8));
    const options = () => ({
      hook: ts.float16Hook(),
      scaler: new ts.DynamicLossScaler({ initialScale: 1024 }),
      clipNorm: 0.1,
    });
    await expectAsAlone(await trainOnRanks(2, mlp, step, options), mlp, [batchOf(8)], { clipNorm: 0.1 }, 1e-4);
  });

  test("an overflow on one rank skips the step on all", async () => {
    captureWarnings();
    const scalers = [0, 1].map(() => new ts.DynamicLossScaler({ initialScale: 8 }));
    const train = async (trainer, rank) => {
      const poisoned = batchOf(4);
      if (rank === 1) poisoned[0].data[0] = Number.NaN;
      expect((await trainer.step(...poisoned)).updated).toBe(false);
      expect((await trainer.step(...batchOf(4))).updated).toBe(true);
    };
    await expectAsAlone(await trainOnRanks(2, mlp, train, (rank) => ({ scaler: scalers[rank] })), mlp, [batchOf(4)]);
    expect(scalers.map(({ scale }) => scale)).toEqual([4, 4]);
  });

  test("ranks may use different parameters, and one that none uses is left alone", async () => {
    class Heads extends ts.Module {
      heads = [0, 1, 2].map(() => new ts.Linear(5, 3));
      chosen = 0;
      forward(x) {
        return this.heads[this.chosen].forward(x);
      }
    }
    const create = () => new Heads();
    const train = (trainer, rank) => {
      trainer.model.chosen = rank;
      return trainer.step(...batchOf(4));
    };
    const decaying = (lr, weightDecay) => ({ bucketBytes: 1, optimize: (p) => new ts.SGD(p, { lr, weightDecay }) });
    const weights = await trainOnRanks(2, create, train, () => decaying(0.5, 0.1));
    // Each head sees half of the samples.
    const alone = replica(create, decaying(0.25, 0.2));
    await train(alone, 1);
    const expected = await weightsOf(alone.model);
    expectClose(weights["heads.1.weight"], expected["heads.1.weight"]);
    expect(weights["heads.2.weight"]).toEqual((await weightsOf(replica(create).model))["heads.2.weight"]);
  });
});

describe("batch norm", () => {
  test("unsynchronised running statistics are those of the first rank that has samples", async () => {
    const create = () => new ts.Sequential(new ts.BatchNorm(5), new ts.Linear(5, 3));
    const weights = await trainOnRanks(3, create, (trainer, rank) => trainer.step(...batchOf(4 * rank)));
    const alone = replica(create);
    await alone.step(...batchOf(4));
    expect(weights["0.running_var"]).toEqual((await weightsOf(alone.model))["0.running_var"]);
  });

  test("those of a module that another trainer owns stay equal too, even on a rank that never had a batch", async () => {
    const critics = await onEach(await openGroups(3), async (group, rank) => {
      const critic = new ts.BatchNorm(3);
      const loss = (x) => critic.forward(generator.model.forward(x)).tanh().mean();
      const generator = replica(mlp, { group, loss });
      for (const step of rank === 0 ? [] : [0, 1]) await generator.step(batchOf(4, 10 * rank + step)[0]);
      await generator.join();
      return weightsOf(critic);
    });
    expect([...critics[0].num_batches_tracked.data]).toEqual([2]);
    expect(critics).toEqual(Array(3).fill(critics[1]));
  });

  test("a subgroup pools only its own batches, forward and backward", async () => {
    const halves = [batchOf(6, 1), batchOf(6, 2)];
    const withOutput = { inputGradients: [0] };
    await trainOnRanks(
      4,
      normalised,
      async (trainer, rank, group) => {
        const subgroups = [await group.subgroup([0, 1]), await group.subgroup([2, 3])];
        ts.convertSyncBatchNorm(trainer.model, subgroups[rank >> 1]);
        const [start, end] = rank % 2 === 0 ? [0, 2] : [2, 6];
        const { inputGradients } = await trainer.step(...rows(halves[rank >> 1], start, end));
        const whole = await replica(normalised, withOutput).step(...halves[rank >> 1]);
        const [{ data, shape }] = rows(whole.inputGradients, start, end);
        // A rank's loss is a mean over its own rows.
        expectClose(inputGradients[0], { shape, data: data.map((value) => (value * 6) / (end - start)) });
      },
      () => withOutput,
    );
  });

  test("ranks that disagree on accumulating are told so", async () => {
    const [first, second] = (await openGroups(2)).map((group) => replica(normalised, { group }));
    const calls = [first.step(...batchOf(2)), second.accumulate(...batchOf(2))];
    await Promise.all(
      calls.map((call) => expect(call).rejects.toThrow("some ranks called step() and others accumulate()")),
    );
  });

  test("statistics stay exact far from zero", async () => {
    const { data, shape } = floats([64, 2]);
    const norm = new ts.SyncBatchNorm(2);
    const normalise = ts.compile((x) => norm.forward(x));
    expectClose(
      await normalise({ shape, data: data.map((value) => value + 1000) }),
      await normalise({ data, shape }),
      "the output",
      1e-3,
    );
  });
});

test("two trainers joined by an input's gradient train as one model", async () => {
  const whole = mlp();
  const [first, second] = [new ts.Sequential(...whole.layers.slice(0, 2)), whole.layers[2]];
  whole.loadStateDict(await replica(mlp).model.stateDict());
  const early = replica(() => first, { loss: (x, gradient) => first.forward(x).mul(gradient).sum() });
  const late = replica(() => second, { inputGradients: [0] });
  const [x, y] = batchOf(4);
  const { inputGradients } = await late.step(await early.compile((input) => first.forward(input))(x), y);
  await early.step(x, ...inputGradients);
  await expectAsAlone(await weightsOf(whole), mlp, [[x, y]]);
});

test("a profile has operators, collectives and the update on one timeline", async () => {
  const path = `${scratchFolder()}/profile.json`;
  await trainOnRanks(2, mlp, (trainer, rank) => {
    const step = () => trainer.step(...batchOf(4));
    return rank === 0 ? trainer.profile(path, step) : step();
  });
  const { traceEvents } = JSON.parse(readFileSync(path, "utf8"));
  const tracks = traceEvents.filter(({ ph }) => ph === "X").map(({ cat }) => cat);
  expect(tracks).toEqual(expect.arrayContaining(["operators", "collectives", "optimizer"]));
});
