// Random numbers inside a program. They depend only on the run's stream (the seed, the step and the rank) and on their
// place in the program, so they are the same on every device, after a resume, and when they are recomputed.
import { checkNoMoreArguments } from "../../../common/arguments.js";
import { Random } from "../../../worker/data/random.js";
import { type Shape, sizeOf } from "../graph/graph.js";
import { checkShape, listOf, type Spread } from "./axes.js";
import { onnxOp, scalar, type Tensor, tensorOf } from "./tensor.js";
import { currentTrace } from "./trace.js";

/** Up to this many numbers are each drawn on the host. */
const MAX_DRAWN_ON_HOST = 2 ** 12;

function oddWordsFromHost(shape: Shape): Tensor {
  const trace = currentTrace();
  const place = trace.randomDraws++;
  return tensorOf(
    trace.input({ shape, dtype: "int32" }, (target, { stream }) => {
      const random = new Random("tensor", ...stream, place);
      for (let at = 0; at < target.length; at++) target[at] = random.integer(2 ** 32) | 1;
    }),
  );
}

/**
 * Integers spread evenly over all of int32, of which only the high bits should be used. A large array is the table of
 * products, modulo 2³², of two short random lists: the multiply-shift hash, which takes one pass and no saved state.
 */
function randomWords(shape: Shape): Tensor {
  const size = sizeOf(shape);
  if (size === 0) return scalar(0, "int32").expand(shape);
  if (size <= MAX_DRAWN_ON_HOST) return oddWordsFromHost(shape);
  let rows = Math.floor(Math.sqrt(size));
  while (size % rows !== 0) rows--;
  const factors = [oddWordsFromHost([rows, 1]), oddWordsFromHost([1, size / rows])];
  return onnxOp("Mul", factors, [rows, size / rows]).reshape(shape);
}

/** Spread evenly from 0 up to, but without, 1. */
export function rand(...lengths: Spread): Tensor {
  const shape = listOf("rand()", lengths);
  // Slightly less than 2⁻³², so that the largest words do not round up to 1.
  const scale = 2 ** -32 * (1 - 2 ** -23);
  return randomWords(shape)
    .float()
    .mul(scale)
    .add(2 ** 31 * scale);
}

/** Normally distributed, with mean 0 and variance 1. */
export function randn(...lengths: Spread): Tensor {
  const shape = listOf("randn()", lengths);
  const radius = randomWords(shape)
    .float()
    .abs()
    .mul(2 ** -31)
    .log()
    .mul(-2)
    .sqrt();
  return radius.mul(
    randomWords(shape)
      .float()
      .mul(Math.PI * 2 ** -31)
      .cos(),
  );
}

/** Booleans, each of which is true with `probability`. */
export function bernoulli(shape: Shape, probability: number, ...extra: never[]): Tensor {
  checkNoMoreArguments("bernoulli(shape, probability)", extra);
  if (!(typeof probability === "number" && probability >= 0 && probability <= 1)) {
    throw new RangeError(
      `a probability must be a number from 0 to 1, but is ${probability}; for a tensor p, write rand(shape).lt(p)`,
    );
  }
  // The greatest threshold would be 2³¹, which int32 lacks.
  const threshold = Math.round(probability * 2 ** 32) - 2 ** 31;
  const words = randomWords(checkShape("bernoulli()", shape));
  return threshold < 2 ** 31 ? words.lt(threshold) : words.le(2 ** 31 - 1);
}
