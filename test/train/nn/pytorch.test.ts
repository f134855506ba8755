import { describe, expect, test } from "vitest";
import * as ts from "../../../src/train/index.js";
import { describeWith } from "../../support/peers.js";
import { openGroups } from "../../support/ranks.js";
import { expectAllClose, floats, integers, rows, weightsOf } from "../engine/arrays.js";
import { cases, differentiate, prepare } from "./cases.js";
import { edges } from "./edges.js";
import { usePyTorch } from "./pytorch.js";

const MLP = "nn.Sequential(nn.Linear(5, 7), nn.Tanh(), nn.Linear(7, 3))";
const LOSS = "lambda x, y: F.cross_entropy(m(x), y)";
const lossOf = (model) => (x, y) => ts.crossEntropy(model.forward(x), y);
const sgd = [(p) => new ts.SGD(p, { lr: 0.3 }), "SGD(m.parameters(), 0.3)"];

const trainings = [
  sgd,
  [
    (p) => new ts.SGD(p, { lr: 0.1, momentum: 0.9, dampening: 0.2, weightDecay: 0.1 }),
    "SGD(m.parameters(), 0.1, 0.9, 0.2, 0.1)",
  ],
  [(p) => new ts.SGD(p, { lr: 0.1, momentum: 0.8, nesterov: true }), "SGD(m.parameters(), 0.1, 0.8, nesterov=True)"],
  [(p) => new ts.Adam(p), "Adam(m.parameters())"],
  [
    (p) => new ts.Adam(p, { lr: 0.05, betas: [0.8, 0.9], eps: 0.01, weightDecay: 0.1 }),
    "Adam(m.parameters(), 0.05, (0.8, 0.9), 0.01, 0.1)",
  ],
  [(p) => new ts.AdamW(p, { lr: 0.05 }), "AdamW(m.parameters(), 0.05)"],
  [
    (p) =>
      new ts.AdamW([
        { parameters: p.slice(0, 2), weightDecay: 0.5 },
        { parameters: p.slice(2), lr: 0.1 },
      ]),
    "AdamW([{'params': m[0].parameters(), 'weight_decay': 0.5}, {'params': m[2].parameters(), 'lr': 0.1}])",
  ],
  [...sgd, { clipNorm: 0.6 }, { clip: "nn.utils.clip_grad_norm_(m.parameters(), 0.6)" }],
  [...sgd, { clipValue: 0.05 }, { clip: "nn.utils.clip_grad_value_(m.parameters(), 0.05)" }],
  [...sgd, { schedule: ts.stepDecay(2, 0.5) }, { scheduler: "lr.StepLR(o, 2, 0.5)" }],
  [...sgd, { schedule: ts.multiStepDecay([1, 4]) }, { scheduler: "lr.MultiStepLR(o, [1, 4])" }],
  [
    ...sgd,
    { schedule: ts.warmup(3, ts.cosineDecay(4, 0.1)) },
    { scheduler: "lr.SequentialLR(o, [lr.LinearLR(o, 1 / 3, total_iters=2), lr.CosineAnnealingLR(o, 4, 0.03)], [3])" },
  ],
].map(([create, optimizer, options = {}, extras = {}]) => ({
  create,
  options,
  torch: { optimizer: `optim.${optimizer}`, ...extras },
}));

describeWith(["pytorch"], "against PyTorch", () => {
  const ask = usePyTorch();

  /** Gives our results and PyTorch's. */
  async function both(example) {
    const { model = "nn.Sequential()", forward = "m", inputs, training, penalty } = example;
    const module = await prepare(example);
    const expected = await ask({ model, forward, inputs, training, penalty, state: await weightsOf(module) });
    return [await differentiate(example, module), expected];
  }

  describe("outputs and gradients", () => {
    test.each(cases)("$name", async (example) => expectAllClose(...(await both(example))));
  });

  describe("second derivatives", () => {
    const smooth = cases.filter(({ name }) => !/SyncBatchNorm|detach|cross_entropy\(x \* 100/.test(name));
    test.each(smooth)("$name", async (example) => expectAllClose(...(await both({ ...example, penalty: true })), 2e-4));
  });

  describe("at the edges", () => {
    test.each(edges)("$name", async (example) => {
      const [actual, expected] = await both(example);
      for (const name of example.compared ?? Object.keys(expected)) {
        const wanted = expected[name].data;
        const isNear = (value, at) => Math.abs(value - wanted[at]) <= (example.slack ?? 1e-6) + 1e-4 * Math.abs(value);
        const found = Array.from(actual[name].data, (value, at) =>
          Number.isFinite(value) && isNear(value, at) ? wanted[at] : value,
        );
        expect({ shape: actual[name].shape, data: found }, name).toEqual(expected[name]);
      }
    });
  });

  test.each(trainings)("six steps of $torch", async ({ create, options, torch }) => {
    const model = new ts.Sequential(new ts.Linear(5, 7), new ts.Tanh(), new ts.Linear(7, 3));
    const batches = [0, 1, 2, 3, 4, 5].map((seed) => [floats([4, 5], seed), integers([4], 3, seed)]);
    const expected = await ask({ model: MLP, forward: LOSS, state: await weightsOf(model), batches, ...torch });
    const trainer = new ts.DataParallel(model, {
      optimizer: create(model.parameters()),
      loss: lossOf(model),
      ...options,
    });
    for (const batch of batches) await trainer.step(...batch);
    expectAllClose(await weightsOf(model), expected);
  });

  test.each([0.1, null])(
    "a convnet on ranks of 0, 1 and 7 samples trains as on 8, at momentum %s",
    async (momentum) => {
      const create = () =>
        new ts.Sequential(
          ...[
            new ts.Conv2d(1, 4, 3, { padding: 1 }),
            new ts.BatchNorm(4, { momentum }),
            new ts.ReLU(),
            new ts.MaxPool2d(2),
          ],
          ...[new ts.Flatten(), new ts.Linear(36, 5), new ts.BatchNorm(5, { momentum }), new ts.Linear(5, 3)],
        );
      const norm = `momentum=${momentum ?? "None"}`;
      const model = `nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.BatchNorm2d(4, ${norm}), nn.ReLU(), nn.MaxPool2d(2),
      nn.Flatten(), nn.Linear(36, 5), nn.BatchNorm1d(5, ${norm}), nn.Linear(5, 3))`;
      const replicas = [create(), create(), create()].map((replica) => ts.convertSyncBatchNorm(replica));
      const batches = [0, 1, 2].map((seed) => [floats([8, 1, 6, 6], seed), integers([8], 3, seed)]);
      const state = await weightsOf(replicas[0]);
      const expected = await ask({ model, forward: LOSS, state, batches, optimizer: "optim.SGD(m.parameters(), 0.1)" });

      const bounds = [0, 0, 1, 8];
      const train = async (group, rank) => {
        const optimizer = new ts.SGD(replicas[rank].parameters(), { lr: 0.1 });
        const trainer = new ts.DataParallel(replicas[rank], { group, optimizer, loss: lossOf(replicas[rank]) });
        for (const batch of batches) await trainer.step(...rows(batch, bounds[rank], bounds[rank + 1]));
        expectAllClose(await weightsOf(replicas[rank]), expected);
      };
      await Promise.all((await openGroups(3)).map(train));
    },
  );
});
