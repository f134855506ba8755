import { Random } from "../../../../src/train/index.js";

/** A matrix, a bias, a convolution, and a matrix too small to compress. */
export const SHAPES = [[24, 31], [24], [20, 3, 3, 3], [3, 2]];
const sizeOf = (shape) => shape.reduce((product, length) => product * length, 1);
export const LENGTH = SHAPES.reduce((total, shape) => total + sizeOf(shape), 0);
export const parameters = SHAPES.map((shape, i) => ({
  name: `p${i}`,
  shape,
  offset: SHAPES.slice(0, i).reduce((total, earlier) => total + sizeOf(earlier), 0),
}));

export function normals(length, ...keys) {
  const random = new Random(...keys);
  return Float32Array.from({ length }, () => random.normal());
}

export const gradientAt = (step, rank) => normals(LENGTH, "gradient", step, rank);

export async function reduced(hook, group, values, lossScale = 1) {
  await hook.reduce({ index: 0, isLast: true, values, parameters, lossScale }, group);
  return values;
}

export async function reducedSteps(hook, group, steps) {
  const outputs = [];
  for (const step of steps) outputs.push(await reduced(hook, group, gradientAt(step, group.rank)));
  return outputs;
}

/** NaN if either holds one. */
export const largestGap = (a, b) => a.reduce((gap, value, i) => Math.max(gap, Math.abs(value - b[i])), 0);
