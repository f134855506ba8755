import { createHash } from "node:crypto";
import { checkNoMoreArguments, wholeNumber } from "../../common/arguments.js";
import type { StateDict, Stateful } from "../state/stateful.js";

/**
 * Seeded random numbers (the sfc32 generator) that checkpoints and commits can save. Not for secrets.
 * Saved samplers rely on the exact sequence, so it must never change.
 */
export class Random implements Stateful {
  readonly #words = new Uint32Array(4);

  /** Each list of keys, such as a seed, an epoch and a sample's index, gives its own stream. */
  constructor(...keys: readonly (number | string)[]) {
    const digest = createHash("sha256").update(JSON.stringify(keys)).digest();
    for (let i = 0; i < 4; i++) this.#words[i] = digest.readUInt32LE(4 * i);
  }

  /** At least 0 and less than 1. */
  uniform(...extra: never[]): number {
    if (extra.length > 0) checkNoMoreArguments("uniform()", extra);
    return ((this.#nextWord() >>> 11) * 2 ** 32 + this.#nextWord()) / 2 ** 53;
  }

  /** From 0 to `count - 1`. */
  integer(count: number, ...extra: never[]): number {
    if (extra.length > 0) checkNoMoreArguments("integer(count)", extra);
    if (!(count >= 0)) throw new RangeError(`integer(count) needs a count, but got ${count}`);
    return Math.floor(this.uniform() * count);
  }

  /** With mean 0 and variance 1. */
  normal(...extra: never[]): number {
    if (extra.length > 0) checkNoMoreArguments("normal()", extra);
    return Math.sqrt(-2 * Math.log(1 - this.uniform())) * Math.cos(2 * Math.PI * this.uniform());
  }

  /** The numbers from 0 to `count - 1` in random order. */
  permutation(count: number, ...extra: never[]): Uint32Array {
    checkNoMoreArguments("permutation(count)", extra);
    const order = new Uint32Array(wholeNumber("a permutation's count", count, 0, 2 ** 32));
    for (let i = 1; i < count; i++) {
      const other = this.integer(i + 1);
      order[i] = order[other]!;
      order[other] = i;
    }
    return order;
  }

  stateDict(): StateDict {
    return { tensors: {}, values: { words: [...this.#words] } };
  }

  loadStateDict({ values: { words } }: StateDict): void {
    if (!Array.isArray(words) || words.length !== 4) throw new Error("the saved state is not that of a Random");
    this.#words.set(words as number[]);
  }

  #nextWord(): number {
    const words = this.#words;
    const b = words[1]!;
    const c = words[2]!;
    const result = (words[0]! + b + words[3]!++) >>> 0;
    words[0] = b ^ (b >>> 9);
    words[1] = c + (c << 3);
    words[2] = ((c << 21) | (c >>> 11)) + result;
    return result;
  }
}
