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

/** Makes a method warn, until the function that this gives is called. */
function noticing(owner: object, name: string, source: string): () => void {
  const own = Object.getOwnPropertyDescriptor(owner, name);
  const original = Reflect.get(owner, name);
  Reflect.set(owner, name, function (this: unknown, ...given: unknown[]): unknown {
    warnOfHostRandom(source);
    return original.apply(this, given);
  });
  return () => void (own ? Reflect.defineProperty(owner, name, own) : Reflect.deleteProperty(owner, name));
}

/** Runs `body`, and warns if it draws from one of the usual sources. */
export function noticingHostRandom<T>(body: () => T): T {
  if (hasWarned) return body();
  const restorers = [
    noticing(Math, "random", "Math.random()"),
    noticing(crypto, "getRandomValues", "crypto.getRandomValues()"),
    // All of its other methods draw through this one.
    noticing(Random.prototype, "uniform", "a Random, randomUniform() or randomNormal()"),
  ];
  try {
    return body();
  } finally {
    for (const restore of restorers) restore();
  }
}
