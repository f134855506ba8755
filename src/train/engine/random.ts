import { checkNoMoreArguments, wholeNumber } from "../../common/arguments.js";
import { Random } from "../../worker/data/random.js";
import type { StateDict } from "../../worker/state/stateful.js";

/** Writes a tensor's elements from `start` on into `target`. It gives the same ones whenever it is called. */
export interface Fill {
  (target: Float32Array, start: number): void;
  /** How many elements it has, if that is limited. */
  count?: number;
}

/** The generator's state is noted once in this many draws. */
const DRAWS_PER_MARK = 2 ** 16;

/** One seed's numbers. A part of them can be reserved now and drawn later, or never. */
class WeightStream {
  #reserved = 0;
  readonly #marks: StateDict[];
  /** Where the last draw ended, since the next one usually starts there. */
  #cursor: { position: number; random: Random };

  constructor(readonly seed: number) {
    this.#cursor = { position: 0, random: new Random("weights", seed) };
    this.#marks = [this.#cursor.random.stateDict()];
  }

  /** Gives the position of the first of the next `draws` numbers. */
  reserve(draws: number): number {
    this.#reserved += draws;
    return this.#reserved - draws;
  }

  /** Hands `use` the `count` uniform numbers from `position` on, in parts of an even length if `count` is even. */
  draw(position: number, count: number, use: (uniforms: Float64Array, done: number) => void): void {
    const mark = Math.min(Math.floor(position / DRAWS_PER_MARK), this.#marks.length - 1);
    const cursor = this.#cursor;
    if (cursor.position > position || cursor.position < mark * DRAWS_PER_MARK) {
      cursor.random.loadStateDict(this.#marks[mark]!);
      cursor.position = mark * DRAWS_PER_MARK;
    }
    // The generator cannot jump, so what lies before the position is drawn and dropped.
    while (cursor.position < position) this.#next(position - cursor.position);
    for (let done = 0; done < count; done += scratch.length) use(this.#next(count - done), done);
  }

  #next(limit: number): Float64Array {
    const cursor = this.#cursor;
    const part = scratch.subarray(0, Math.min(limit, scratch.length));
    for (let filled = 0; filled < part.length; ) {
      const length = Math.min(part.length - filled, DRAWS_PER_MARK - (cursor.position % DRAWS_PER_MARK));
      for (let at = filled; at < filled + length; at++) part[at] = cursor.random.uniform();
      filled += length;
      cursor.position += length;
      if (cursor.position === this.#marks.length * DRAWS_PER_MARK) this.#marks.push(cursor.random.stateDict());
    }
    return part;
  }
}

const scratch = new Float64Array(4096);
let stream = new WeightStream(0);

/** Restarts the stream that layers draw their first weights from, and seeds trainers made later. The default is 0. */
export function manualSeed(value: number, ...extra: never[]): void {
  checkNoMoreArguments("manualSeed(seed)", extra);
  stream = new WeightStream(wholeNumber("a seed", value, 0));
}

export function currentSeed(): number {
  return stream.seed;
}

function checkNumbers(numbers: Record<string, unknown>): void {
  for (const [name, value] of Object.entries(numbers)) {
    if (!Number.isFinite(value)) throw new TypeError(`${name} must be a finite number, but is ${value}`);
  }
}

/** The numbers of `randomUniform`, for a Parameter: each rank draws only those that it needs, when it does. */
export function lazyUniform(count: number, low = 0, high = 1, ...extra: never[]): Fill {
  checkNoMoreArguments("lazyUniform(count, low, high)", extra);
  checkNumbers({ low, high });
  const source = stream;
  const first = source.reserve(wholeNumber("a count", count, 0));
  const fill: Fill = (target, start) =>
    source.draw(first + start, target.length, (uniforms, done) => {
      for (let at = 0; at < uniforms.length; at++) target[done + at] = low + (high - low) * uniforms[at]!;
    });
  return Object.assign(fill, { count });
}

/** The numbers of `randomNormal`, for a Parameter: each rank draws only those that it needs, when it does. */
export function lazyNormal(count: number, deviation = 1, ...extra: never[]): Fill {
  checkNoMoreArguments("lazyNormal(count, deviation)", extra);
  checkNumbers({ deviation });
  const source = stream;
  const first = source.reserve(2 * wholeNumber("a count", count, 0));
  const fill: Fill = (target, start) =>
    source.draw(first + 2 * start, 2 * target.length, (uniforms, done) => {
      for (let at = 0; at < uniforms.length; at += 2) {
        const normal = Math.sqrt(-2 * Math.log(1 - uniforms[at]!)) * Math.cos(2 * Math.PI * uniforms[at + 1]!);
        target[(done + at) / 2] = deviation * normal;
      }
    });
  return Object.assign(fill, { count });
}

function drawNow(count: number, initializer: Fill): Float32Array {
  const values = new Float32Array(count);
  initializer(values, 0);
  return values;
}

/** Seeded numbers for a new parameter, spread evenly from `low` to `high`. */
export function randomUniform(count: number, low = 0, high = 1, ...extra: never[]): Float32Array {
  checkNoMoreArguments("randomUniform(count, low, high)", extra);
  return drawNow(count, lazyUniform(count, low, high));
}

/** Seeded numbers for a new parameter, normally distributed around 0. */
export function randomNormal(count: number, deviation = 1, ...extra: never[]): Float32Array {
  checkNoMoreArguments("randomNormal(count, deviation)", extra);
  return drawNow(count, lazyNormal(count, deviation));
}
