import { expect, test } from "vitest";
import { MAX_PROGRAMS } from "../../../src/train/engine/run/cache.js";
import * as ts from "../../../src/train/index.js";
import { floats } from "./arrays.js";

const vector = (...values) => ({ data: Float32Array.from(values), shape: [values.length] });

test("traces once for each shape, and keeps only the latest programs", async () => {
  const traced = [];
  const sum = ts.compile((x) => {
    traced.push(x.size);
    return x.sum();
  });
  const sizes = Array.from({ length: MAX_PROGRAMS + 1 }, (_, at) => at + 1);
  for (const size of [1, ...sizes, 2, 1]) await sum(floats([size]));
  expect(traced).toEqual([...sizes, 1]);
});

test("calls that overlap each get their own results", async () => {
  const double = ts.compile((x) => x.mul(2));
  expect(await Promise.all([1, 2, 3].map((value) => double(vector(value))))).toEqual([vector(2), vector(4), vector(6)]);
});

test("an output may be an input, a constant, or another output", async () => {
  const results = await ts.compile((x) => [x, ts.full([2], 7), x.neg(), x.neg()])(vector(1, 2));
  expect(results).toEqual([vector(1, 2), vector(7, 7), vector(-1, -2), vector(-1, -2)]);
});

test("integers stay integers until they meet a fraction", async () => {
  const bytes = { data: new Uint8Array(new SharedArrayBuffer(2)).fill(3), shape: [2] };
  const results = await ts.compile((x) => [x.mul(2), x.mul(0.5), x.div(2), x.gt(0).sum(), x.gt(0).neg()])(bytes);
  expect(results.map(({ data }) => data[0])).toEqual([6, 1.5, 1.5, 2, -1]);
  expect(results[0].data).toBeInstanceOf(Int32Array);
});

test("a batch of no rows gives no rows", async () => {
  const model = new ts.Sequential(new ts.Flatten(), new ts.Linear(6, 4));
  const run = ts.compile((x) => [model.forward(x), model.forward(x).flatten(), ts.stack([x.exp().sum(), x.sum()])]);
  const [scores, flat, totals] = await run(floats([0, 2, 3]));
  expect([scores.shape, flat.shape, totals]).toEqual([[0, 4], [0], vector(0, 0)]);
  expect((await run(floats([2, 2, 3])))[0].shape).toEqual([2, 4]);
});

test("sees new weights and modes, and changes no buffer", async () => {
  const norm = new ts.BatchNorm(1, { eps: 0 });
  const run = ts.compile((x) => norm.forward(x.unsqueeze(1)).flatten());
  expect(await run(vector(2, 4))).toEqual(vector(-1, 1));
  norm.bias.write([10]);
  expect(await run(vector(2, 4))).toEqual(vector(9, 11));
  norm.eval();
  expect(await run(vector(2, 4))).toEqual(vector(12, 14));
});

test("follows a watched value", async () => {
  let factor = 2;
  const scale = ts.compile((x) => x.mul(ts.watch(() => factor)));
  expect(await scale(vector(1))).toEqual(vector(2));
  factor = 3;
  expect(await scale(vector(1))).toEqual(vector(3));
});

test("misused tensors get an explanation", async () => {
  expect(() => new ts.Parameter([2]).sum()).toThrow("only inside a loss function or a function given to compile()");
  const kept = [];
  const leaky = ts.compile((x) => {
    kept.push(x);
    return kept[0].sum();
  });
  await leaky(vector(1));
  await expect(leaky(vector(1, 2))).rejects.toThrow("was kept from an earlier compilation");
  await expect(ts.compile((x) => x.add(vector(1)))(vector(1))).rejects.toThrow("expected a Tensor");
  await expect(ts.compile(async (x) => x)(vector(1))).rejects.toThrow("cannot be async");
});
