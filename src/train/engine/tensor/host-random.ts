// A traced function runs once, so a random number that it draws in JavaScript is the same at every step.
import { Random } from "../../../worker/data/random.js";

let hasWarned = false;

export function warnOfHostRandom(source: string): void {
  if (hasWarned) return;
  hasWarned = true;
  console.error(
    `tsrun: ${source} was used inside a loss or a compiled function. That runs only once, so every step will see the ` +
      "same values. For new ones at each step, use rand(), randn() or bernoulli(), or pass them in with the batch. If " +
      "they are meant to stay, draw them outside the function.",
  );
}

/** Runs `body`, and warns if it draws from one of the usual sources. */
export function noticingHostRandom<T>(body: () => T): T {
  if (hasWarned) return body();
  const { random } = Math;
  const { uniform } = Random.prototype;
  Math.random = () => {
    warnOfHostRandom("Math.random()");
    return random();
  };
  // All of its other methods draw through this one.
  Random.prototype.uniform = function (this: Random): number {
    warnOfHostRandom("a Random, randomUniform() or randomNormal()");
    return uniform.call(this);
  };
  try {
    return body();
  } finally {
    Math.random = random;
    Random.prototype.uniform = uniform;
  }
}
