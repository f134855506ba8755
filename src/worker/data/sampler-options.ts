import { checkOptionNames, wholeNumber } from "../../common/arguments.js";

/** The part of a process group that a sampler needs. */
export interface Membership {
  readonly rank: number;
  readonly worldSize: number;
}

export interface SamplerOptions {
  /** The number of samples. For a data set that is streamed, the number in each of its files. */
  size: number | readonly number[];
  /** Samples per rank and step. Give this or `globalBatchSize`. */
  batchSize?: number;
  /** Samples per step over all ranks, which then stays the same when the job changes size. */
  globalBatchSize?: number;
  /** Leave it out in a lone process, and in `runElastic`'s state, which is given each generation's group. */
  group?: Membership;
  /** In `eval`, every pass covers every sample once, even if the one before was cut short. Default: `train`. */
  mode?: "train" | "eval";
  /** Default: true in `train`, false in `eval`. */
  shuffle?: boolean;
  /** Must be the same on every rank. Default: 0. */
  seed?: number;
  /** Skip an epoch's last step if there are too few samples to fill it. Default: false. */
  dropLast?: boolean;
}

/** The order of one file's samples takes four bytes each. */
const MAX_SAMPLES_PER_FILE = 2 ** 31;
const MAX_BATCH_SIZE = 2 ** 24;

const NAMES = ["size", "batchSize", "globalBatchSize", "group", "mode", "shuffle", "seed", "dropLast"] as const;

export function checkSamplerOptions(options: SamplerOptions): void {
  checkOptionNames("Sampler", options, NAMES);
  const { size, batchSize, globalBatchSize, mode, seed, dropLast } = options;
  if (Array.isArray(size)) {
    for (const [file, count] of size.entries()) {
      wholeNumber(`the sampler's size[${file}]`, count, 0, MAX_SAMPLES_PER_FILE);
    }
    if (!size.some((count) => count > 0)) throw new RangeError("the sampler's files hold no samples");
  } else {
    wholeNumber("the sampler's size", size, 1, MAX_SAMPLES_PER_FILE);
  }
  if ((batchSize === undefined) === (globalBatchSize === undefined)) {
    throw new TypeError("a sampler needs exactly one of batchSize (per rank) and globalBatchSize (over all ranks)");
  }
  if (batchSize !== undefined) wholeNumber("the sampler's batchSize", batchSize, 1, MAX_BATCH_SIZE);
  else wholeNumber("the sampler's globalBatchSize", globalBatchSize, 1, MAX_BATCH_SIZE);
  if (seed !== undefined) wholeNumber("the sampler's seed", seed, 0);
  if (mode !== undefined && mode !== "train" && mode !== "eval") {
    throw new TypeError(`the sampler's mode must be "train" or "eval", but is ${JSON.stringify(mode)}`);
  }
  for (const name of ["shuffle", "dropLast"] as const) {
    if (typeof options[name] === "string") throw new TypeError(`the sampler's ${name} must be true or false, not text`);
  }
  if (mode === "eval" && dropLast) throw new TypeError('a sampler in "eval" mode counts every sample: remove dropLast');
}
