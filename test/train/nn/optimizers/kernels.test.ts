import { expect, test } from "vitest";
import { kernels, scriptKernels } from "../../../../src/train/nn/optimizers/kernels.js";
import { Random } from "../../../../src/worker/data/random.js";
import { describeWith } from "../../../support/peers.js";

const NO_LIMIT = Number.POSITIVE_INFINITY;
const LENGTHS = [0, 1, 15, 16, 33, 64, 1021, 2 ** 16 + 3];

/** Of every magnitude, down to those whose squares are subnormal, and starting off any vector's boundary. */
function spread(length, seed) {
  const random = new Random(seed, length);
  return Float32Array.from({ length: length + 1 }, () => random.normal() * 10 ** -random.integer(24)).subarray(1);
}

describeWith(["compiler"], "the addon's kernels", () => {
  test("are the ones in use", () => expect(kernels()).not.toBe(scriptKernels));

  test.each([
    ["sgd", 0, [0.5, NO_LIMIT, 1, 0.01, 0.1, 0, 1, 0, 1]],
    ["sgd", 1, [1 / 3, 0.01, 0.7, 0.01, 0.1, 0.9, 0.8, 1, 0.9]],
    ["adam", 2, [1, NO_LIMIT, 1, 0, 0.9, 0.1, 0.999, 0.001, 1e-8, 0.01, 0.999]],
    ["adam", 2, [1 / 3, 0.01, 0.7, 0.1, 0.8, 0.2, 0.9, 0.1, 1e-3, 0.1, 1]],
  ])("give JavaScript's bits for %s with %i moments (%#)", (name, momentCount, coefficients) => {
    for (const length of LENGTHS) {
      const [native, script] = [kernels(), scriptKernels].map((set) => {
        const [weights, ...moments] = [
          spread(length, 0),
          ...Array.from({ length: momentCount }, () => new Float32Array(length)),
        ];
        for (const step of [1, 2, 3])
          set[name](Float32Array.from(coefficients), weights, spread(length, step), ...moments);
        return [weights, ...moments];
      });
      expect(native).toEqual(script);
      if (length > 1) expect(native[0]).not.toEqual(spread(length, 0));
    }
  });

  test("give JavaScript's bits for sums and blends", () => {
    for (const length of LENGTHS) {
      const [native, script] = [kernels(), scriptKernels].map((set) => {
        const target = new Float32Array(length).fill(Number.NaN);
        set.blend(target, 0, spread(length, 1), 0.3);
        set.blend(target, 0.7, spread(length, 2), 1 / 3);
        return [target, set.sumOfSquares(target, 1 / 3, NO_LIMIT), set.sumOfSquares(target, 1, 0.01)];
      });
      expect(native).toEqual(script);
      expect(Number.isFinite(native[1])).toBe(true);
    }
  });

  test("refuse arrays that do not match, rather than write past them", () => {
    const [short, long] = [new Float32Array(9), new Float32Array(11)];
    expect(() => kernels().sgd(short, long, short)).toThrow("of one length");
    expect(() => kernels().adam(short, long, long, long, long)).toThrow("coefficients");
    expect(() => kernels().adam(long, long, long, long)).toThrow("of one length");
    expect(() => kernels().blend(long, 1, new Uint8Array(11), 1)).toThrow("Float32Arrays");
    expect(() => kernels().sumOfSquares([1], 1, 1)).toThrow("Float32Array");
  });
});

test.each([
  ["the kernels in use", kernels()],
  ["JavaScript", scriptKernels],
])("%s see an infinity anywhere, even through clipping, and let no moment go subnormal", (_, set) => {
  for (const at of [0, 31, 32, 69]) {
    for (const value of [Number.NaN, NO_LIMIT, -NO_LIMIT]) {
      expect(set.sumOfSquares(new Float32Array(70).with(at, value), 1, 1)).toBeNaN();
    }
  }
  expect(set.sumOfSquares(new Float32Array(70).fill(3e38), 1, NO_LIMIT)).toBeLessThan(NO_LIMIT);

  const velocity = Float32Array.of(1.2e-38, 1);
  set.sgd(Float32Array.of(1, NO_LIMIT, 1, 0, 0.1, 0.5, 1, 0, 1), new Float32Array(2), new Float32Array(2), velocity);
  expect([...velocity]).toEqual([0, 0.5]);
});
