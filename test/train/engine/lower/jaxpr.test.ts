import { grad as jaxGrad, lax, nn, numpy as np } from "@jax-js/jax";
import fc from "fast-check";
import { expect, test } from "vitest";
import { compile, grad, jaxOp, UnsupportedOperationError } from "../../../../src/train/index.js";
import { expectClose, floats } from "../arrays.js";

const pick = (list, choice) => list[choice % list.length];
const ramp = (shape) =>
  np
    .sin(
      np
        .arange(shape.reduce((a, b) => a * b, 1))
        .astype(np.float32)
        .add(1),
    )
    .reshape(shape);
const axisOf = (x, choice) => choice % x.ndim;
const asImages = (x) =>
  x.ndim > 3
    ? x.reshape([x.shape[0], x.shape[1], x.shape[2], -1])
    : x.reshape([...Array(4 - x.ndim).fill(1), ...x.shape]);

/** Each takes an array of at least one axis and two arbitrary numbers. None has a kink where rounding could tip it. */
const steps = {
  unary: (x, a) => pick([np.sin, np.cos, np.atan, np.negative, lax.erf, lax.erfc, nn.gelu, nn.silu], a)(x),
  positive: (x, a) => pick([np.log, np.sqrt, np.reciprocal], a)(np.square(x).add(1)),
  bounded: (x, a) => pick([np.exp, np.asin], a)(np.sin(x).mul(0.9)),
  binary: (x, a, b) =>
    pick([np.add, np.subtract, np.multiply], a)(
      ramp(x.shape.slice(axisOf(x, b)).with(-1, b % 2 ? 1 : x.shape.at(-1))),
      x,
    ),
  residual: (x) => x.ref.div(np.cos(x.ref).add(2)).add(x),
  where: (x, a) => np.where(pick([np.less, np.greaterEqual], a)(ramp(x.shape), 0.1), x.ref, x.mul(3)),
  transpose: (x, a, b) => np.moveaxis(x, axisOf(x, a), axisOf(x, b)),
  reshape: (x, a) =>
    x.reshape([
      pick(
        [1, 2, 3, 4, 6].filter((size) => x.size % size === 0),
        a,
      ),
      -1,
    ]),
  broadcast: (x, a, b) =>
    np.broadcastTo(np.expandDims(x.ref, axisOf(x, a)), x.shape.toSpliced(axisOf(x, a), 0, 1 + (b % 3))),
  reduce: (x, a, b) =>
    pick([np.sum, np.mean], a)(x, [...new Set([axisOf(x, a), axisOf(x, b)])], { keepdims: b % 2 === 0 }),
  product: (x, a) => np.prod(np.cos(x).mul(0.1).add(1), axisOf(x, a)),
  extreme: (x, a, b) => pick([np.max, np.min], a)(np.sin(x.ref).mul(1e-4).add(ramp(x.shape)), axisOf(x, b)),
  softmax: (x, a) => nn.softmax(x, axisOf(x, a)),
  flip: (x, a) => np.flip(x, axisOf(x, a)),
  slice: (x, a, b) => x.slice(...x.shape.map((size, axis) => (axis === axisOf(x, a) ? [b % size, size] : []))),
  pad: (x, a, b) => np.pad(x, { [axisOf(x, a)]: [a % 2, b % 3] }),
  concatenate: (x, a) => np.concatenate([x.ref, np.sin(x)], axisOf(x, a)),
  split: (x, a) => np.concatenate(np.split(x, [1], axisOf(x, a)).reverse(), axisOf(x, a)),
  take: (x, a, b) => {
    const indices = [a, b, a, a + b].map((index) => index % x.shape[axisOf(x, b)]);
    return np.take(x, np.array(indices, { dtype: np.int32, shape: a % 2 ? [4] : [2, 2] }), axisOf(x, b));
  },
  matmul: (x, a) => np.matmul(x, ramp([x.shape.at(-1), 1 + (a % 3)])),
  gram: (x) => (x.ndim < 2 ? np.dot(x.ref, x) : np.matmul(x.ref, np.matrixTranspose(x))).mul(0.2),
  tensordot: (x, a) => np.tensordot(ramp([2, x.shape[axisOf(x, a)]]), x, [[1], [axisOf(x, a)]]),
  conv: (input, a, b) => {
    const x = asImages(input);
    const weights = ramp([2, x.shape[1], 2, 2]).mul(x.ref.mean());
    const dilations = { lhsDilation: [1 + (a % 2), 1], rhsDilation: [1, 1 + (b % 2)] };
    return lax.convGeneralDilated(
      x,
      weights,
      [1, 1 + (a % 3)],
      [
        [b % 3, 1],
        [2, a % 2],
      ],
      dilations,
    );
  },
  pool: (x, a, b) =>
    lax.reduceWindow(x, (window) => window.sum(), [Math.min(1 + (a % 3), x.shape.at(-1))], [1 + (b % 2)]),
};

const programs = fc.array(fc.tuple(fc.constantFrom(...Object.keys(steps)), fc.nat(59), fc.nat(59)), {
  minLength: 2,
  maxLength: 6,
});
const shapes = fc.array(fc.integer({ min: 1, max: 4 }), { minLength: 1, maxLength: 4 });
const toJax = ({ data, shape }) => np.array(data, { shape });
const toHost = (array) => ({ shape: array.shape, data: array.dataSync() });

test("random programs give jax-js's values and gradients", async () => {
  const property = fc.asyncProperty(programs, shapes, async (program, shape) => {
    const run = (input) =>
      program.reduce(
        (x, [name, a, b]) => (x.size > 200 ? x : steps[name](x.ndim > 0 ? x : x.reshape([1]), a, b)),
        input,
      );
    const score = (output) => output.mul(ramp(output.shape)).sum();
    const input = floats(shape);
    const [output, gradient] = await compile((x) => {
      const y = jaxOp(run, x);
      return [y, ...grad(jaxOp(score, y), [x])];
    })(input);
    expectClose(output, toHost(run(toJax(input))), "the output", 2e-4);
    expectClose(gradient, toHost(jaxGrad((x) => score(run(x)))(toJax(input))), "the gradient", 2e-4);
  });
  await fc.assert(property, { seed: 1, numRuns: Number(process.env.TSRUN_PROPERTY_RUNS ?? 150) });
});

test.each(Object.keys(steps))("the second derivative through %s is the slope of the first", async (name) => {
  const [input, direction] = [floats([2, 3, 4]), floats([2, 3, 4], 1)];
  const [slope, difference] = await compile((x, along) => {
    const first = (at) =>
      grad(
        jaxOp((array) => steps[name](array, 7, 5), at)
          .sin()
          .sum(),
        [at],
      )[0];
    const [before, after] = [-0.002, 0.002].map((step) => first(x.add(along.mul(step))));
    return [...grad(first(x), [x], along), after.sub(before).div(0.004)];
  })(input, direction);
  expectClose(slope, difference, "the second derivative", 0.02);
});

test.each([
  ["floor and ceil", (x) => np.floor(x.ref).add(np.ceil(x))],
  [
    "remainders",
    (x) =>
      np
        .remainder(x.ref, 0.7)
        .add(np.fmod(x, 0.7))
        .add(np.trunc(ramp([6]).mul(3))),
  ],
  ["integer division", (x) => x.mul(9).astype(np.int32).div(2).mod(3)],
  [
    "logic",
    (x) => np.logicalXor(np.logicalOr(x.ref.less(-1), x.ref.greater(1)), np.logicalAnd(x.ref.less(0), x.notEqual(5))),
  ],
  ["any and all", (x) => np.stack([x.ref.greater(1).any(1), x.greater(-1).all(1)])],
  ["argmin", (x) => np.argmin(x, 1)],
  ["a triangle", (x) => np.tril(x)],
  ["one-hot", (x) => nn.oneHot(np.argmax(x, 0), 4)],
  ["a running sum", (x) => np.cumsum(x, 1)],
  ["clipping", (x) => np.clip(x, -0.5, 0.5)],
])("%s matches jax-js", async (_, fn) => {
  const input = floats([4, 6]);
  expectClose(await compile((x) => jaxOp(fn, x))(input), toHost(fn(toJax(input))));
});

test("a matrix product never holds its M × N × K products", async () => {
  const ones = (shape) => ({ shape, data: new Float32Array(2 ** 21).fill(1) });
  // Those would take 8 GiB for each of the three products here.
  const [forA, forB] = await compile((a, b) => grad(a.matmul(b).square().mean(), [a, b]))(
    ones([1024, 2048]),
    ones([2048, 1024]),
  );
  expect([forA.data[0], forB.data.at(-1)]).toEqual([4, 4]);
});

test.each([
  [(x) => np.sort(x), 'the jax-js operation "sort"'],
  [(x) => np.linalg.cholesky(x), 'the jax-js operation "cholesky"'],
  [(x) => x.astype(np.float64), 'the jax-js operation "cast" of type float64'],
])("an operation that cannot be lowered is named: %#", async (fn, name) => {
  const call = compile((x) => jaxOp(fn, x))(floats([3, 3]));
  await expect(call).rejects.toThrow(UnsupportedOperationError);
  await expect(call).rejects.toThrow(`cannot compile ${name}`);
});
