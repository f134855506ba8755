// The optimizers' steps, each one pass over the weights, in place. The addon has them as vector code, in
// native/engine/update.c. The loops here are for when it is absent, and round as it does, so the bits are the same.
import { loadAddon } from "../../../worker/addon.js";

/**
 * Every step starts from `clamp(gradient × unscale, ±limit) × clip + weight × l2`. Those four are its first
 * coefficients, and the optimizer's own follow.
 * @internal
 */
export interface Kernels {
  /** Own coefficients: lr, momentum, the gradient's share in the velocity, and those of both in the step. */
  sgd(coefficients: Float32Array, weights: Float32Array, gradient: Float32Array, ...moments: Float32Array[]): void;
  /** Own coefficients: beta1, 1 − beta1, beta2, 1 − beta2, eps, the step size, and the factor that decays weights. */
  adam(coefficients: Float32Array, weights: Float32Array, gradient: Float32Array, ...moments: Float32Array[]): void;
  /** Over `clamp(gradient × unscale, ±limit)`. It is finite exactly if every `gradient × unscale` is. */
  sumOfSquares(gradient: Float32Array, unscale: number, limit: number): number;
  /** `target` becomes `target × keep + source × factor`. If `keep` is 0, its old values play no part, even NaN. */
  blend(target: Float32Array, keep: number, source: Float32Array, factor: number): void;
}

type Arrays = [Float32Array, Float32Array, Float32Array];

const LANES = 32;
const TILE = 4096;
const tile = new Float32Array(TILE);
const SMALLEST_NORMAL = 2 ** -126;
const round = Math.fround;

function clamp(value: number, limit: number): number {
  return Math.max(Math.min(value, limit), -limit);
}

/** The moments of a weight that gets no gradient decay into subnormal numbers, on which processors are very slow. */
function flush(value: number): number {
  return Math.abs(value) < SMALLEST_NORMAL ? 0 : value;
}

function prepare(coefficients: Float32Array, gradient: number, weight: number): number {
  const limited = clamp(round(gradient * coefficients[0]!), coefficients[1]!);
  return round(round(limited * coefficients[2]!) + round(weight * coefficients[3]!));
}

function prepared(coefficients: Float32Array, gradient: Float32Array, weights: Float32Array): Float32Array {
  const [unscale, limit, clip, l2] = coefficients;
  if (unscale === 1 && limit === Number.POSITIVE_INFINITY && clip === 1 && l2 === 0) return gradient;
  for (let i = 0; i < gradient.length; i++) tile[i] = prepare(coefficients, gradient[i]!, weights[i]!);
  return tile;
}

function weightedSum(a: number, weightOfA: number, b: number, weightOfB: number): number {
  return round(round(a * weightOfA) + round(b * weightOfB));
}

/** @internal */
export const scriptKernels: Kernels = {
  sgd(coefficients, weights, gradient, velocity) {
    const [lr = 0, momentum = 0, gradientInVelocity = 0, gradientInStep = 0, velocityInStep = 0] =
      coefficients.subarray(4);
    for (let i = 0; i < weights.length; i++) {
      let direction = prepare(coefficients, gradient[i]!, weights[i]!);
      if (velocity) {
        velocity[i] = flush(weightedSum(velocity[i]!, momentum, direction, gradientInVelocity));
        direction = weightedSum(direction, gradientInStep, velocity[i]!, velocityInStep);
      }
      weights[i]! -= round(direction * lr);
    }
  },

  adam(coefficients, weights, gradient, mean, meanSquare) {
    const [beta1 = 0, rest1 = 0, beta2 = 0, rest2 = 0, eps = 0, stepSize = 0, decay = 0] = coefficients.subarray(4);
    for (let start = 0; start < weights.length; start += TILE) {
      const [w, m, v] = [weights, mean!, meanSquare!].map((array) => array.subarray(start, start + TILE)) as Arrays;
      const g = prepared(coefficients, gradient.subarray(start, start + TILE), w);
      // V8 chains a loop's conversions to float32 one after another, so three short loops take half the time of one.
      for (let i = 0; i < w.length; i++) m[i] = flush(weightedSum(m[i]!, beta1, g[i]!, rest1));
      for (let i = 0; i < w.length; i++) v[i] = flush(weightedSum(v[i]!, beta2, round(g[i]! * g[i]!), rest2));
      for (let i = 0; i < w.length; i++) {
        const denominator = round(round(Math.sqrt(v[i]!)) + eps);
        w[i] = round(w[i]! * decay) - round(round(m[i]! / denominator) * stepSize);
      }
    }
  },

  sumOfSquares(gradient, unscale, limit) {
    const [factor, bound, lanes] = [round(unscale), round(limit), new Float64Array(LANES)];
    for (let i = 0; i < gradient.length; i++) {
      const value = round(gradient[i]! * factor);
      const clamped = Number.isFinite(value) ? clamp(value, bound) : Number.NaN;
      lanes[i % LANES]! += clamped * clamped;
    }
    return lanes.reduce((sum, lane) => sum + lane);
  },

  blend(target, keep, source, factor) {
    const [a, b] = [round(keep), round(factor)];
    for (let i = 0; i < target.length; i++) target[i] = weightedSum(a === 0 ? 0 : target[i]!, a, source[i]!, b);
  },
};

let fastest: Kernels | undefined;

/** @internal */
export function kernels(): Kernels {
  fastest ??= loadAddon<Kernels>().addon ?? scriptKernels;
  return fastest;
}

/** @internal */
export function isAllFinite(values: Float32Array): boolean {
  return Number.isFinite(kernels().sumOfSquares(values, 1, Number.POSITIVE_INFINITY));
}
