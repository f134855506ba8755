import { expect, test } from "vitest";
import * as ts from "../../../../src/train/index.js";
import { describeWith, swiftShaderIcd } from "../../../support/peers.js";
import { onEach, openGroups } from "../../../support/ranks.js";
import { floats, weightsOf } from "../arrays.js";
import { ints } from "./cases.js";

const embedding = new ts.Embedding(3, 2);
const USES = {
  indexSelect: (x, at) => x.indexSelect(1, at),
  indexAdd: (x, at) => x.indexAdd(1, at, x.narrow(1, 0, 2)),
  gather: (x, at) => x.gather(1, at.unsqueeze(1)),
  scatterAdd: (x, at) => x.scatterAdd(1, at.unsqueeze(1), x),
  oneHot: (_, at) => ts.oneHot(at, 3),
  "an embedding": (_, at) => embedding.forward(at),
  "cross-entropy": (x, at) => ts.crossEntropy(x, at),
};
const ORIGINS = {
  "the batch": (at) => at,
  arithmetic: (at) => at.float().mul(2).div(2).int(),
  where: (at) => ts.where(at.eq(0), 0, at),
  "a slice": (at) => ts.cat([at.add(100), at]).narrow(0, 2, 2),
};

async function expectChecked(use, origin, device) {
  const run = ts.compile((x, at) => use(x, origin(at)), { device });
  for (const stray of [3, -1]) {
    await expect(run(floats([2, 3]), ints([0, stray]))).rejects.toThrow(
      `${stray} is out of range: it must be from 0 to 2`,
    );
  }
  expect((await run(floats([2, 3]), ints([0, 2]))).data.length).toBeGreaterThan(0);
}

test.each(Object.keys(USES))("%s checks its indices, wherever they come from", async (name) => {
  for (const origin of Object.values(ORIGINS)) await expectChecked(USES[name], origin, "cpu");
});

describeWith(["swiftshader"], "on WebGPU", () => {
  test.each(["gather", "an embedding", "cross-entropy"])("%s checks computed indices", async (name) => {
    process.env.VK_ICD_FILENAMES = swiftShaderIcd;
    await expectChecked(USES[name], ORIGINS.arithmetic, "webgpu");
  });
});

test("jax-js's indices are checked too, but may count from the end", async () => {
  const take = ts.compile((x, at) => ts.jaxOp((array, indices) => ts.numpy.take(array, indices), x, at.add(0)));
  expect(await take(ints([5, 6, 7]), ints([-3, 2]))).toEqual(ints([5, 7]));
  for (const stray of [3, -4]) {
    await expect(take(ints([5, 6, 7]), ints([0, stray]))).rejects.toThrow(
      `${stray} is out of range: it must be from -3`,
    );
  }
});

test("constants, and the results of argmax over a longer axis, are checked too", async () => {
  await expect(ts.compile((x) => x.indexSelect(0, ts.arange(4)))(floats([3]))).rejects.toThrow("3 is out of range");
  const pick = ts.compile((x, scores) => x.indexSelect(0, scores.argmax()));
  await expect(pick(floats([2]), ints([0, 1, 2]))).rejects.toThrow("2 is out of range");
});

function shiftedTrainer(group) {
  const model = new ts.Embedding(3, 2);
  const loss = (ids) => model.forward(ids.sub(1)).sum();
  return { model, trainer: new ts.DataParallel(model, { group, optimizer: new ts.SGD(model.parameters()), loss }) };
}

test("a step with a stray index changes nothing, and the next one works", async () => {
  const { model, trainer } = shiftedTrainer(undefined);
  const before = await weightsOf(model);
  await expect(trainer.step(ints([4]))).rejects.toThrow("3 is out of range");
  expect(await weightsOf(model)).toEqual(before);
  expect((await trainer.step(ints([3]))).updated).toBe(true);
});

test("a stray index on one rank leaves no other waiting, and no weight changed", async () => {
  await onEach(await openGroups(2, undefined, { timeoutMs: 20_000 }), async (group, rank) => {
    const { model, trainer } = shiftedTrainer(group);
    await trainer.step(ints([1]));
    const before = await weightsOf(model);
    await expect(trainer.step(ints([3 + rank]))).rejects.toThrow(rank === 1 ? "3 is out of range" : "rank 1");
    expect(await weightsOf(model)).toEqual(before);
  });
});

test("what is computed from the zeros of a dummy batch is no error", async () => {
  const steps = await onEach(await openGroups(2), (group, rank) =>
    shiftedTrainer(group).trainer.step(ints(rank ? [1] : [])),
  );
  expect(steps.map(({ updated }) => updated)).toEqual([true, true]);
  expect((await ts.compile((ids) => embedding.forward(ids.sub(1)))(ints([]))).shape).toEqual([0, 2]);
});

test("an int64 that does not fit is refused", async () => {
  const ids = { data: BigInt64Array.of(2n ** 32n + 1n), shape: [1] };
  await expect(ts.compile((x) => embedding.forward(x))(ids)).rejects.toThrow("4294967297, which does not fit");
});
