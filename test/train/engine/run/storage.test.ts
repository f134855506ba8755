import { expect, test, vi } from "vitest";
import { lazyNormal, lazyUniform } from "../../../../src/train/engine/random.js";
import { allocateLarge, trackMemory } from "../../../../src/train/engine/run/memory.js";
import * as ts from "../../../../src/train/index.js";
import { roomIn } from "../../../../src/worker/memory.js";
import { lazyTensor } from "../../../../src/worker/state/tensors.js";
import { describeBothBackends } from "./backends.js";

const counting = () => vi.fn((target, start) => target.set(target.map((_, at) => start + at)));
const valuesOf = async (variable) => [...(await variable.read()).data];

test("any range of first values, drawn in any order, is that of one stream drawn from its start", () => {
  const random = new ts.Random("weights", 7);
  const expected = [
    Float32Array.from({ length: 70_001 }, () => -2 + 5 * random.uniform()),
    Float32Array.from({ length: 70_000 }, () => 0.5 * random.normal()),
    Float32Array.from({ length: 3 }, () => random.uniform()),
  ];
  ts.manualSeed(7);
  const initializers = [lazyUniform(70_001, -2, 3), lazyNormal(70_000, 0.5)];
  expect(ts.randomUniform(3)).toEqual(expected[2]);
  ts.manualSeed(8);
  for (const [which, start, length] of [
    [1, 30_000, 40_000],
    [0, 65_535, 9],
    [1, 0, 5],
    [0, 0, 70_001],
  ]) {
    const drawn = new Float32Array(length);
    initializers[which](drawn, start);
    expect(drawn.every((value, at) => value === expected[which][start + at])).toBe(true);
  }
});

test("a parameter that is loaded is never initialised, and a file is read only where it is needed", async () => {
  const [initializer, read] = [counting(), counting()];
  const parameter = new ts.Parameter([2, 3], initializer);
  parameter.load(lazyTensor("F32", [2, 3], read));
  const range = new Float32Array(2);
  parameter.storage.readRange(range, 3);
  expect([[...range], parameter.storage.isAllocated]).toEqual([[3, 4], false]);
  expect(await valuesOf(parameter)).toEqual([0, 1, 2, 3, 4, 5]);
  expect([initializer.mock.calls.length, read.mock.calls.length]).toEqual([0, 2]);
});

test("lazy values of another count are refused", () => {
  expect(() => new ts.Parameter([2, 3], lazyNormal(5))).toThrow("5 values do not fill float32[2, 3]");
});

test("a tensor in memory is copied as it is loaded", async () => {
  const [parameter, data] = [new ts.Parameter([2]), Float32Array.of(1, 2)];
  parameter.load({ data, shape: [2] });
  data.fill(9);
  expect(await valuesOf(parameter)).toEqual([1, 2]);
});

test("a program follows a parameter that moves, is released, and is written again", async () => {
  const parameter = new ts.Parameter([2], counting());
  const compiled = ts.compile(() => parameter.mul(2));
  const doubled = async () => [...(await compiled()).data];
  expect(await doubled()).toEqual([0, 2]);
  const flat = new Float32Array(4);
  parameter.storage.moveTo(flat.subarray(2));
  flat[2] = 4;
  expect(await doubled()).toEqual([8, 2]);
  parameter.storage.release("it is sharded");
  await expect(doubled()).rejects.toThrow("it is sharded");
  parameter.write([5, 6]);
  expect(await doubled()).toEqual([10, 12]);
});

test("too little memory is an error that gives the plan", () => {
  trackMemory(ts, () => ({ weights: 2 ** 30, optimizer: 2 ** 31 }));
  const plan = "weights 1,024 MiB, gradients 0 MiB, optimizer 2,048 MiB, activations";
  expect(() => allocateLarge({ shape: [2 ** 22, 2 ** 22], dtype: "float32" })).toThrow(plan);
});

describeBothBackends("the planned space", () => {
  test("is refused if it does not fit, and a smaller batch then runs", async () => {
    const outer = ts.compile((x) => x.unsqueeze(0).sub(x.unsqueeze(1)).exp().unsqueeze(2).mul(x).tanh().sum());
    const error = await outer({ data: new Float32Array(2 ** 14), shape: [2 ** 14] }).catch((thrown) => thrown);
    expect(error.message).toMatch(/^out of memory: there is no room for (the|more) activations/);
    expect(error.planned.activations).toBeGreaterThan(2 ** 44);
    expect((await outer({ data: new Float32Array(2), shape: [2] })).data[0]).toBe(0);
  });
});

test.each([
  [{}, 50],
  [{ freeSwap: 5 }, 55],
  [{ limit: 40, belowLimit: 0 }, 20],
  [{ limit: 15, belowLimit: 0 }, 5],
])("with %j there is room for %i", (state, room) => {
  const roomy = { available: 50, cached: 20, freeSwap: 0, limit: Infinity, belowLimit: 50, resident: 10 };
  expect(roomIn({ ...roomy, ...state })).toBe(room);
});
