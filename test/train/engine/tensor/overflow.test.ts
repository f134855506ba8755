import fc from "fast-check";
import { expect, test } from "vitest";
import { batchTensors } from "../../../../src/train/engine/compile.js";
import { boundsOf } from "../../../../src/train/engine/graph/bounds.js";
import { typesOf } from "../../../../src/train/engine/run/batch.js";
import { Trace } from "../../../../src/train/engine/tensor/trace.js";
import * as ts from "../../../../src/train/index.js";
import { describeWith, swiftShaderIcd } from "../../../support/peers.js";
import { floats } from "../arrays.js";
import { ints, of } from "./cases.js";

const [LEAST, MOST] = [-(2 ** 31), 2 ** 31 - 1];
const parse = (expression) => new Function("ts", "x", `return ${expression};`).bind(undefined, ts);

/** An expression, an input at which it just fits, its result there, and an input at which it does not fit. */
const LIMITS = [
  ["x.add(1)", [MOST - 1], [MOST], [MOST]],
  ["x.sub(1)", [LEAST + 1], [LEAST], [LEAST]],
  ["x.add(x, { alpha: 3 })", [-(2 ** 29)], [LEAST], [2 ** 29]],
  ["x.neg()", [LEAST + 1], [MOST], [LEAST]],
  ["x.abs().int()", [LEAST + 1], [MOST], [LEAST]],
  ["x.mul(1000003).remainder(7)", [2147], [(2147 * 1000003) % 7], [2148]],
  ["x.square()", [46340], [46340 ** 2], [65536]],
  ["x.div(-1, { roundingMode: 'floor' })", [LEAST + 1], [MOST], [LEAST]],
  ["x.sum()", [MOST, 1000, -1000], [MOST], [MOST, 1, 0]],
  ["x.reshape(2, 1, 2).repeat(1, 2, 1).sum([0, 2])", [MOST, MOST, LEAST, 0], [MOST - 1, MOST - 1], [LEAST, -1, 0, 0]],
  ["x.cumsum(0)", [MOST - 1, 1], [MOST - 1, MOST], [MOST, 1]],
  ["x.matmul(x)", [46340, 1], [46340 ** 2 + 1], [40000, 40000]],
  ["ts.einsum('i->', x)", [MOST - 1, 1], [MOST], [MOST, 1]],
  ["x.mul(0).indexAdd(0, x.mul(0), x)", [MOST - 1, 1], [MOST, 0], [MOST, 1]],
  ["x.scatterAdd(0, x.mul(0), x)", [2 ** 29, 1], [2 ** 30 + 1, 1], [2 ** 30, 1]],
  ["x.float().mul(2).int()", [-(2 ** 30)], [LEAST], [2 ** 30]],
];

async function expectLimit([expression, fitting, result, beyond], device) {
  const run = ts.compile(parse(expression), { device });
  await expect(run(ints(beyond))).rejects.toThrow("does not fit in the int32");
  expect([...(await run(ints(fitting))).data]).toEqual(result);
}

test.each(LIMITS)("%s is exact, or an error", (...limit) => expectLimit(limit, "cpu"));

describeWith(["swiftshader"], "on WebGPU", () => {
  test.each(LIMITS.filter(([js]) => /^x.(add\(1|sum|mul\(1)/.test(`${js}`)))("%s is exact, or an error", (...limit) => {
    process.env.VK_ICD_FILENAMES = swiftShaderIcd;
    return expectLimit(limit, "webgpu");
  });
});

test.each(["ts.arange(2 ** 31, 2 ** 31 + 2)", "ts.arange(70000).sum()", "ts.full([2], 3e9).int()"])(
  "the constant %s is refused",
  (expression) => expect(ts.compile(parse(expression))()).rejects.toThrow("does not fit in"),
);

test("a buffer of integers refuses what it cannot hold", () => {
  const buffer = new ts.ModuleBuffer([1], Int32Array.of(0));
  for (const values of [[2 ** 31], BigInt64Array.of(2n ** 32n)]) {
    expect(() => buffer.write(values)).toThrow("does not fit in int32");
  }
});

test("a step that overflows changes nothing, and one with a NaN is only skipped", async () => {
  const model = new ts.Linear(1, 1);
  const loss = (x) => model.forward(x).mul(x.int()).sum();
  const trainer = new ts.DataParallel(model, { optimizer: new ts.SGD(model.parameters()), loss });
  const before = structuredClone(await model.weight.read());
  await expect(trainer.step(of([3e9], [1, 1]))).rejects.toThrow("a result of int() has a magnitude of about 3.00e+9");
  expect(await model.weight.read()).toEqual(before);
  expect((await trainer.step(of([NaN], [1, 1]))).updated).toBe(false);
});

test("the integers of ordinary models need no call to the host", () => {
  const [positions, norm, pool] = [new ts.Embedding(8, 4), new ts.BatchNorm(4), new ts.MaxPool2d(2)];
  const model = (x, labels) => {
    const features = pool.forward(norm.forward(x)).flatten(1);
    const logits = features.add(positions.forward(ts.arange(2).add(3))).tril();
    const correct = logits.argmax(1).eq(labels).sum();
    const fromMask = positions.forward(labels.ne(0).cumsum(0).sub(1).clamp(0));
    return ts.grad(ts.crossEntropy(logits.add(fromMask), labels), [x])[0].add(correct.mul(100));
  };
  const trace = new Trace({ device: "cpu", channelBlock: 0 });
  trace.record(() =>
    Reflect.apply(model, undefined, batchTensors(trace, typesOf([floats([2, 4, 2, 2]), ints([0, 1])]))),
  );
  expect(trace.hostCalls.size).toBe(0);
});

test("the bounds that spare those calls hold", async () => {
  const STEPS = [
    ..."add(y) sub(y) mul(y) maximum(y) minimum(y) neg() abs().int() cumsum(0) flip(0)"
      .split(" ")
      .map((js) => `x.${js}`),
    "x.remainder(y.add(10))",
    "x.remainder(y.sub(10))",
    "x.div(y.sub(10), { roundingMode: 'floor' })",
    "x.sum(0, true).expand(3)",
    "x.matmul(y).expand(3)",
    "x.scatterAdd(0, ts.arange(3).clamp(1), y)",
    "ts.where(x.gt(0), x, y)",
    "ts.cat([x, y]).narrow(0, 1, 3)",
  ].map((js) => new Function("ts", "x", "y", `return ${js};`));
  const triple = fc.array(fc.integer({ min: -9, max: 9 }), { minLength: 3, maxLength: 3 });
  const chain = fc.tuple(triple, fc.array(fc.tuple(fc.constantFrom(...STEPS), triple), { minLength: 1, maxLength: 3 }));
  const chains = fc.sample(chain, { seed: 1, numRuns: 120 });
  const bounds = [];
  const results = await ts.compile(() =>
    chains.map(([first, steps]) => {
      const constant = (values) => ts.tensor(Int32Array.from(values));
      const result = steps.reduce((x, [step, other]) => step(ts, x, constant(other)), constant(first));
      bounds.push(boundsOf(result.view.base));
      return result;
    }),
  )();
  const isOutside = ({ data }, at) => data.some((value) => value < bounds[at].low || value > bounds[at].high);
  expect(results.filter(isOutside)).toEqual([]);
});
