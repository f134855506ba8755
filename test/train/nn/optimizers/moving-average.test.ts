import { expect, test } from "vitest";
import * as ts from "../../../../src/train/index.js";
import { scratchFolder } from "../../../support/scratch.js";
import { expectAllClose, expectClose, weightsOf } from "../../engine/arrays.js";
import { batchOf, mlp, replica, trainOnRanks } from "../../parallel/replicas.js";

test("the first update copies the weights, and later ones decay", async () => {
  const model = new ts.Linear(1, 1, { bias: false });
  const average = new ts.ExponentialMovingAverage(model, { decay: 0.75 });
  for (const weight of [8, 4, 3]) {
    model.weight.write([weight]);
    await average.update();
  }
  const read = async () => (await model.weight.read()).data[0];
  expect([await average.apply(read), await read()]).toEqual([6, 3]);
  await expect(average.apply(() => average.update())).rejects.toThrow("inside its own apply()");
  expect(await read()).toBe(3);
  expect(() => new ts.ExponentialMovingAverage(model, { decay: 2 })).toThrow("from 0 to 1");
  expect(() => new ts.ExponentialMovingAverage(model, { beta: 0.9 })).toThrow("unknown moving average option beta");
});

test("it is sharded with the parameters, and resumes on another number of ranks", async () => {
  const folder = scratchFolder();
  const [x] = batchOf(2);
  const train = async (trainer, average, steps) => {
    while (trainer.steps < steps) {
      await trainer.step(...batchOf(4, trainer.steps));
      await average.update();
    }
    const predict = trainer.compile((input) => trainer.model.forward(input));
    return [await weightsOf(average), await average.apply(() => predict(x))];
  };
  const averageOf = ({ model }) => new ts.ExponentialMovingAverage(model, { decay: 0.5 });
  const alone = replica(mlp);
  const [weights, prediction] = await train(alone, averageOf(alone), 4);

  const sharded = () => ({ shard: "parameters" });
  const save = async (trainer, _, group) => {
    const average = averageOf(trainer);
    await train(trainer, average, 2);
    await new ts.Checkpoints(folder).save({ trainer, average }, { step: 2, group });
  };
  const resume = async (trainer, _, group) => {
    const average = averageOf(trainer);
    await new ts.Checkpoints(folder).restore({ trainer, average }, { group });
    expect(trainer.steps).toBe(2);
    const [resumedWeights, resumedPrediction] = await train(trainer, average, 4);
    expectAllClose(resumedWeights, weights);
    expectClose(resumedPrediction, prediction);
  };
  await trainOnRanks(2, mlp, save, sharded);
  expectAllClose(await trainOnRanks(3, mlp, resume, sharded), await weightsOf(alone.model));
});
