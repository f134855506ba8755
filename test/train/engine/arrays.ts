import { expect } from "vitest";
import { Random } from "../../../src/train/index.js";

const sizeOf = (shape) => shape.reduce((product, length) => product * length, 1);

export function floats(shape, seed = 0) {
  const random = new Random(seed, ...shape);
  return { shape, data: Float32Array.from({ length: sizeOf(shape) }, () => random.normal()) };
}

export function integers(shape, count, seed = 0) {
  const random = new Random(seed, ...shape);
  return { shape, data: Int32Array.from({ length: sizeOf(shape) }, () => random.integer(count)) };
}

/** Rows `start` to `end` of each tensor of a batch. */
export function rows(batch, start, end) {
  return batch.map(({ data, shape }) => {
    const width = sizeOf(shape.slice(1));
    return { data: data.slice(start * width, end * width), shape: shape.with(0, end - start) };
  });
}

/** The tolerance is relative to the largest expected value, or to 1 if that is smaller. */
export function expectClose(actual, expected, what = "the values", tolerance = 2e-5) {
  expect([...actual.shape], `the shape of ${what}`).toEqual([...expected.shape]);
  let [error, largest] = [0, 1];
  for (const [index, value] of expected.data.entries()) {
    error = Math.max(error, Math.abs(actual.data[index] - value));
    largest = Math.max(largest, Math.abs(value));
  }
  expect(error / largest, `the error in ${what}`).toBeLessThanOrEqual(tolerance);
}

export function expectAllClose(actual, expected, tolerance = undefined) {
  expect(Object.keys(actual).sort()).toEqual(Object.keys(expected).sort());
  for (const name of Object.keys(expected)) expectClose(actual[name], expected[name], name, tolerance);
}

/** A copy of a model's tensors. */
export async function weightsOf(model) {
  return structuredClone((await model.stateDict()).tensors);
}
