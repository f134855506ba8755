import { expect, test } from "vitest";
import * as ts from "../../../src/train/index.js";
import { onEach, openGroups } from "../../support/ranks.js";
import { expectAllClose, floats, rows, weightsOf } from "../engine/arrays.js";
import { captureWarnings, mlp, replica } from "./replicas.js";

const PAD = -100;
/** Three sequences of four tokens, of which four, one and none count. */
const whole = [
  floats([3, 4, 5]),
  { data: Int32Array.of(0, 1, 2, 1, 2, PAD, PAD, PAD, PAD, PAD, PAD, PAD), shape: [3, 4] },
];

const tokenLoss = (model, x, y, options) => ts.crossEntropy(model.forward(x).reshape([-1, 3]), y.flatten(), options);

function trainerOf(lossOf, options = {}) {
  const trainer = replica(mlp, { ...options, loss: (x, y) => lossOf(trainer.model, x, y) });
  return trainer;
}

async function onThreeRanks(lossOf, options = {}) {
  const trainers = (await openGroups(3)).map((group) => trainerOf(lossOf, { group, ...options }));
  await onEach(trainers, (trainer, rank) => trainer.step(...rows(whole, rank, rank + 1)));
  return (await onEach(trainers, ({ model }) => weightsOf(model)))[0];
}

async function inOneBatch(lossOf) {
  const trainer = trainerOf(lossOf);
  await trainer.step(...whole);
  return weightsOf(trainer.model);
}

test.each([
  ["padding", tokenLoss],
  ["class weights", (model, x, y) => tokenLoss(model, x, y, { weight: [0.1, 1, 5] })],
  ["shifted labels", (model, x, y) => tokenLoss(model, x.narrow(1, 0, 3), y.narrow(1, 1, 3))],
  ["a penalty on the weights", (model, x, y) => tokenLoss(model, x, y).add(model.layers[0].weight.square().sum())],
])("ranks and accumulated batches are weighed by the labels that count, with %s", async (_, lossOf) => {
  const warnings = captureWarnings();
  const expected = await inOneBatch(lossOf);
  for (const shard of [undefined, "parameters"]) expectAllClose(await onThreeRanks(lossOf, { shard }), expected);

  const trainer = trainerOf(lossOf);
  for (const row of [2, 0]) await trainer.accumulate(...rows(whole, row, row + 1));
  await trainer.step(...rows(whole, 1, 2));
  expectAllClose(await weightsOf(trainer.model), expected);
  expect(warnings).toEqual([]);
});

const maskedMean = (model, x, y) => {
  const mask = y.ne(PAD).float();
  return model.forward(x).square().sum(2).mul(mask).sum().div(mask.sum().maximum(1));
};

test.each([
  ["a masked mean of the user's own", maskedMean],
  ["terms with different counts", (model, x, y) => tokenLoss(model, x, y).add(model.forward(x).square().mean())],
])("the trainer says that it weighs by rows, given %s", async (_, lossOf) => {
  const warnings = captureWarnings();
  await onThreeRanks(lossOf);
  expect(warnings[0]).toMatch(/weighed by their rows; give the trainer countSamples/);
});

test("terms with different counts need no warning while nothing is padded", async () => {
  const warnings = captureWarnings();
  const lossOf = (model, x, y) => tokenLoss(model, x, y.maximum(0)).add(model.forward(x).square().mean());
  expectAllClose(await onThreeRanks(lossOf), await inOneBatch(lossOf));
  expect(warnings).toEqual([]);
});

test("countSamples settles it, and a lone batch needs no weight", async () => {
  const warnings = captureWarnings();
  const countSamples = (_, { data }) => data.filter((label) => label !== PAD).length;
  expectAllClose(await onThreeRanks(maskedMean, { countSamples }), await inOneBatch(maskedMean));
  expect(warnings).toEqual([]);
});
