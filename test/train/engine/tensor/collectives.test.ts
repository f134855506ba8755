import { expect, onTestFinished, test, vi } from "vitest";
import * as ts from "../../../../src/train/index.js";
import { onEach, openGroups } from "../../../support/ranks.js";
import { scratchFolder } from "../../../support/scratch.js";
import { expectAllClose, expectClose, floats, rows, weightsOf } from "../arrays.js";
import { ints, of } from "./cases.js";

const COLLECTIVES = { allReduce: ts.allReduce, allGather: ts.allGather, reduceScatter: ts.reduceScatter };
const weighted = (y, rank) => y.mul(ts.arange(y.size).add(rank).sin().reshape(y.shape)).square().sum();
const total = (parts) => parts.reduce((sum, part) => sum.add(part));

/** The first and second derivatives of the sum of all ranks' losses. */
function derivatives(losses, sources) {
  const first = ts.grad(total(losses), sources);
  return [first, ts.grad(total(first.map((part) => part.sin().sum())), sources)];
}

test.each([
  ["allReduce", {}, (all) => total(all)],
  ["allReduce", { op: "avg" }, (all) => total(all).div(3)],
  ["allGather", {}, (all) => ts.cat(all)],
  ["allGather", { axis: -1 }, (all) => ts.cat(all, 1)],
  ["reduceScatter", {}, (all, rank) => total(all).chunk(3)[rank]],
  ["reduceScatter", { axis: 1, op: "avg" }, (all, rank) => total(all).div(3).chunk(3, 1)[rank]],
])("%s with %o has the values and derivatives that one process computes", async (name, options, inOneProcess) => {
  const inputs = [0, 1, 2].map((rank) => floats([3, 6], rank));
  const actual = await onEach(await openGroups(3), (group, rank) =>
    ts.compile((x) => {
      const y = COLLECTIVES[name](x, { group, ...options });
      return [y, ...derivatives([weighted(y, rank)], [x]).flat()];
    })(inputs[rank]),
  );
  const expected = await ts.compile((...all) => {
    const results = all.map((_, rank) => inOneProcess(all, rank));
    return [...results, ...derivatives(results.map(weighted), all).flat()];
  })(...inputs);
  for (const [at, tensor] of expected.entries())
    expectClose(actual[at % 3][Math.floor(at / 3)], tensor, `result ${at}`, 1e-3);
});

function trainerOf(model, loss, group = undefined) {
  return new ts.DataParallel(model, { group, optimizer: new ts.SGD(model.parameters(), { lr: 0.1 }), loss });
}

async function trainEncoder(loss, group, batches) {
  ts.manualSeed(0);
  const model = new ts.Linear(4, 3);
  const trainer = trainerOf(model, (...batch) => loss(...batch.map((x) => model.forward(x))), group);
  for (const batch of batches) await trainer.step(...batch);
  return weightsOf(model);
}

const pairs = [0, 1, 2].map((seed) => [floats([6, 4], seed), floats([6, 4], seed + 10)]);

test("a contrastive loss over three ranks trains as over the whole batch", async () => {
  const contrastive = (rank) => (a, b) =>
    ts.crossEntropy(a.matmul(ts.allGather(b).transpose(0, 1)), ts.arange(a.shape[0]).add(rank * a.shape[0]));
  const expected = await trainEncoder(contrastive(0), undefined, pairs);
  await onEach(await openGroups(3), async (group, rank) => {
    const own = pairs.map((batch) => rows(batch, 2 * rank, 2 * rank + 2));
    expectAllClose(await trainEncoder(contrastive(rank), group, own), expected);
  });
});

test("a rank with an empty batch adds nothing to a sum, and takes no gradient from it", async () => {
  const loss = (a) => ts.allReduce(a.sum(0)).tanh().sum();
  const expected = await trainEncoder(loss, undefined, pairs);
  await onEach(await openGroups(2), async (group, rank) => {
    const own = pairs.map((batch) => rows(batch, 0, 6 * rank));
    expectAllClose(await trainEncoder(loss, group, own), expected);
  });
});

test("a tensor-parallel layer trains as the whole layer does", async () => {
  const [first, up, down] = [floats([4, 4]), floats([6, 4]), floats([6, 4], 1)];
  const train = async (group, part) => {
    const parameters = [first, ...rows([up, down], ...part)].map(({ shape, data }) => new ts.Parameter(shape, data));
    const model = Object.assign(new ts.Sequential(), { weights: parameters });
    const ranks = { group: () => group };
    const trainer = trainerOf(model, (x) => {
      const hidden = ts.linear(ts.allReduceGradient(x.matmul(parameters[0]), ranks), parameters[1]).tanh();
      const output = ts.allReduce(hidden.matmul(parameters[2]), { ...ranks, replicated: true });
      return output
        .square()
        .mean()
        .add(
          ts
            .allGather(hidden, { ...ranks, axis: 1, replicated: true })
            .logSumExp(1)
            .mean(),
        );
    });
    for (const [x] of pairs) await trainer.step(x);
    return Object.values(await weightsOf(model));
  };
  const [shared, ...whole] = await train(undefined, [0, 6]);
  await onEach(await openGroups(2), async (group, rank) => {
    const part = [3 * rank, 3 * rank + 3];
    expectAllClose(await train(group, part), [shared, ...rows(whole, ...part)]);
  });
});

test("saving the trainers of subgroups as one state warns that only one copy is kept", async () => {
  const warn = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const [groups, folder] = [await openGroups(2), scratchFolder()];
  const save = (isTogether) =>
    onEach(groups, async (group, rank) => {
      const own = [await group.subgroup([0]), await group.subgroup([1])][rank];
      const trainer = trainerOf(new ts.Linear(1, 1), (x) => x.sum(), own);
      const checkpoints = new ts.Checkpoints(`${folder}/${isTogether ? "all" : rank}`);
      for (const step of [1, 2]) await checkpoints.save({ trainer }, { step, group: isTogether ? group : own });
    });
  await save(false);
  expect(warn).not.toHaveBeenCalled();
  await save(true);
  expect(warn.mock.calls).toEqual([[expect.stringContaining("has a group of 1, but 2 ranks save it together")]]);
});

test("integers and booleans travel too", async () => {
  const [results] = await onEach(await openGroups(2), (group, rank) =>
    ts.compile((x) => [ts.allReduce(x, { group }), ts.allGather(x.gt(1), { group })])(ints([rank + 1])),
  );
  expect(results).toEqual([ints([3]), of([0, 1], [2], Uint8Array)]);
});

test("shapes that differ between ranks are an error on each", async () => {
  await onEach(await openGroups(2), (group, rank) =>
    expect(ts.compile((x) => ts.allGather(x, { group }))(floats([2 + rank]))).rejects.toThrow("allGather"),
  );
});
