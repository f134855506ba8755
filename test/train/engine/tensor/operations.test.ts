import { expect, test } from "vitest";
import * as ts from "../../../../src/train/index.js";
import { describeWith, swiftShaderIcd } from "../../../support/peers.js";
import { floats } from "../arrays.js";
import { usePython } from "../python-session.js";
import { cases, EVALUATE_IN_PYTORCH, evaluate, expectSame, ints, of } from "./cases.js";

describeWith(["pytorch"], "values and derivatives are PyTorch's", () => {
  const python = usePython();

  test.each(cases)("$name", async (example) => {
    const { python: expression, inputs, edge = false } = example;
    const [actual, expected] = await Promise.all([
      evaluate(example),
      python(EVALUATE_IN_PYTORCH, { expression, inputs, edge }),
    ]);
    expectSame(actual, expected, edge ? 1e-5 : 1e-4, edge ? 1e-37 : 1e-4);
  });
});

describeWith(["swiftshader"], "on WebGPU", () => {
  // WGSL makes no promise about NaN and the infinities, and asks only 11 bits of its sine and cosine.
  const chosen = /^x\.(sigmoid|log1p|clamp|argm|topK|cumsum|gather|scatterAdd|index|tril|split|max|remainder)|oneHot/;
  test.each(cases.filter(({ edge, js }) => !edge && chosen.test(js)))("$name is as on the CPU", async (example) => {
    process.env.VK_ICD_FILENAMES = swiftShaderIcd;
    expectSame(await evaluate(example, "webgpu"), await evaluate(example), 1e-2, 1e-2);
  });
});

test.each([
  [[2 ** 22], 0],
  [[1_000_003], 0],
  [[2 ** 20, 2], 0],
  [[2, 100_003, 2], 1],
])("a sum over [%s] keeps its digits", async (shape, axis) => {
  const data = new Float32Array(shape.reduce((a, b) => a * b)).fill(0.1);
  const means = await ts.compile((x) => x.mean(axis))({ data, shape });
  for (const mean of means.data) expect(mean).toBeCloseTo(0.1, 5);
});

test.each([
  ["x.sum({ dim: 1 })", "has no axis { dim: 1 }"],
  ["x.sum(1, { keepdim: true })", "keepDims?"],
  ["x.sum(0, 1)", "keepDims must be true or false"],
  ["x.sum([0, -2])", "name one axis twice"],
  ["x.var(1, 0)", "takes an object with correction"],
  ["x.max(x, true)", "max(other) takes no more arguments"],
  ["new ts.Tensor([1])", "is made with tensor(values)"],
  ["x.relu(true)", "relu() takes no more arguments"],
  ["x.add(x, 2)", "takes an object with alpha"],
  ["x.add(x.transpose(0, 1))", "float32[2, 3] and float32[3, 2] cannot be broadcast together"],
  ["x.add('1')", "expected a Tensor"],
  ["x.add()", "expected a Tensor"],
  ["x.mul(x * 2)", "JavaScript's operators cannot take it"],
  ["x.div(2, { roundingMode: 'up' })", "unknown roundingMode"],
  ["x.clamp()", "needs a min, a max or both"],
  ["x.clamp({ mn: 0 })", "unknown clamp option mn"],
  ["x.reshape([4, -1])", "cannot be reshaped to [4, -1]"],
  ["x.reshape([2], 3)", "takes a list of whole numbers"],
  ["x.expand([4, 3])", "cannot be expanded"],
  ["x.expand([-1, 2, 3])", "cannot be expanded"],
  ["x.flip()", "needs the axes to reverse"],
  ["x.sum().indexSelect(0, ts.arange(2))", "takes one index"],
  ["x.permute([0])", "needs every axis"],
  ["x.flatten(1, 0)", "after its end"],
  ["x.narrow(1, 2, 2)", "from 0 to 1, but is 2"],
  ["x.select(0, 2)", "from -2 to 1, but is 2"],
  ["x.split([1, 1], 1)", "do not add up"],
  ["x.topK(4)", "from 0 to 3, but is 4"],
  ["x.cumsum()", "has no axis undefined"],
  ["x.narrow(1, 0, 0).max(1)", "nothing to choose from"],
  ["x.matmul(x)", "cannot be multiplied as matrices"],
  ["x.int().maskedFill(x.gt(0), -Infinity)", "cannot hold -Infinity"],
  ["x.gather(1, x)", "must be an integer"],
  ["x.gather(1, ts.arange(2))", "must have as many axes"],
  ["ts.einsum('ij,ij->k', x, x)", "no tensor has it"],
  ["ts.einsum('ij,ji', x, x)", "axes of 3 and 2 would have to match"],
  ["ts.einsum('i', x)", "does not label the axes"],
  ["ts.cat([x, x.transpose(0, 1)])", "cannot be joined"],
  ["ts.cat(x, x)", "takes a list"],
  ["ts.zeros([2], { dtype: 'int32' })", "takes a list of whole numbers"],
  ["ts.bernoulli(3, 0.5)", "takes a shape"],
  ["ts.arange(0, 5, -1)", "cannot count"],
  ["ts.tensor([[1], [2, 3]])", "rows of one length"],
  ["ts.tensor([2n ** 32n])", "does not fit in int32"],
  ["ts.grad(x.sum(), x)", "as a list"],
  ["ts.autocast('bfloat', () => x)", "bfloat16?"],
  ["ts.allReduce(x)", "pass { group }"],
])("%s is refused", async (expression, message) => {
  const fn = new Function("ts", "x", `return ${expression};`);
  await expect(ts.compile((x) => fn(ts, x))(floats([2, 3]))).rejects.toThrow(message);
});

test.each([undefined, "bfloat16"])("topK's results have names too, with autocast at %s", async (precision) => {
  const best = ts.compile((x) => {
    const { values, indices } = ts.autocast(precision, () => x.topK(1));
    return [values, indices];
  });
  expect(await best(of([3, 5, 4]))).toEqual([of([5]), ints([1])]);
});

async function expectDivisorsChecked(device) {
  for (const divide of [(x) => x.remainder(x), (x) => x.div(x, { roundingMode: "trunc" }), (x) => x.remainder(0)]) {
    await expect(ts.compile(divide, { device })(ints([1, 0]))).rejects.toThrow("by zero");
  }
}

test("dividing integers by zero is an error, unless the zeros are a dummy batch's", async () => {
  await expectDivisorsChecked("cpu");
  expect(await ts.compile((x) => x.remainder(x))(ints([]))).toEqual(ints([]));
});

describeWith(["swiftshader"], "on WebGPU", () => {
  test("dividing integers by zero is an error too", async () => {
    process.env.VK_ICD_FILENAMES = swiftShaderIcd;
    await expectDivisorsChecked("webgpu");
  });
});

test("the least integer divided by -1 does not end the process", async () => {
  const divide = ts.compile((x, y) => [x.remainder(y), x.remainder(-1), ts.jaxOp(ts.numpy.fmod, x, y)]);
  expect(await divide(ints([-(2 ** 31), 7, 7]), ints([-1, -1, -2]))).toEqual(
    [
      [0, 0, -1],
      [0, 0, 0],
      [0, 0, 1],
    ].map((values) => ints(values)),
  );
});

test.each([
  ["x.abs()", of([1, 2])],
  ["ts.where(x.gt(0), x, 0)", of([0, 2])],
  ["x.gt(0).matmul(x.gt(0))", of([1], [], Uint8Array)],
  ["x.sum().flatten(1)", ints([1])],
  ["x.reshape(Int32Array.of(2, 1))", ints([-1, 2], [2, 1])],
  ["ts.jaxOp((a, at) => ts.numpy.take(a, at), ts.tensor([5, 6, 7, 8]), x)", of([8, 7])],
])("%s gives what it gave in version 0.1", async (expression, expected) => {
  const fn = new Function("ts", "x", `return ${expression};`);
  expect(await ts.compile((x) => fn(ts, x))(ints([-1, 2]))).toEqual(expected);
});

test("a long running sum keeps its digits, in both passes", async () => {
  const length = 500_003;
  const withSlope = ts.compile((x) => [x.cumsum(0), ...ts.grad(x.cumsum(0), [x], x)]);
  const [sums, slopes] = await withSlope({ data: new Float32Array(2 * length).fill(0.1), shape: [length, 2] });
  const isOff = (sum, at) => Math.abs(sum / (0.1 * (1 + (at >> 1))) - 1) > 5e-5;
  expect([sums.data.some(isOff), slopes.data.reverse().some(isOff)]).toEqual([false, false]);
});

test("a reshape that changes nothing still has a gradient of its own", async () => {
  const partial = ts.compile((x) => {
    const same = x.reshape(x.shape);
    return ts.grad(same.mul(2).add(x).sum(), [same, x]);
  });
  expect(await partial(of([1]))).toEqual([of([2]), of([3])]);
});

test("jax-js's einsum works on every supported Node", async () => {
  const squares = ts.compile((x) => {
    const y = ts.jaxOp((a) => ts.numpy.einsum("i,i->", a.ref, a), x);
    return [y, ...ts.grad(y, [x])];
  });
  expect(await squares(of([1, 2]))).toEqual([of([5], []), of([2, 4])]);
});
