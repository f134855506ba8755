import { checkNoMoreArguments, checkOptionNames, wholeNumber } from "../../common/arguments.js";
import { within } from "../../common/deadline.js";
import type { Sampler, SamplerStep } from "./sampler.js";

export interface LoadContext {
  epoch: number;
  /** Aborts when the batch is no longer wanted. */
  signal: AbortSignal;
}

export type LoadBatch<Batch> = (indices: number[], context: LoadContext) => Batch | Promise<Batch>;

export interface LoaderOptions {
  /** Batches to load ahead of the one in use. Default: 2. */
  prefetch?: number;
  /** How long the loop waits for a batch. Default: ten minutes. */
  timeoutMs?: number;
}

const MAX_PREFETCH = 1024;

/** Turns a sampler's indices into batches ahead of the loop. Only batches that reach the loop count as consumed. */
export class Loader<Batch> implements AsyncIterable<Batch> {
  readonly #sampler: Sampler;
  readonly #load: LoadBatch<Batch>;
  readonly #prefetch: number;
  readonly #timeoutMs: number;

  constructor(sampler: Sampler, load: LoadBatch<Batch>, options: LoaderOptions = {}, ...extra: never[]) {
    if (typeof sampler?.stepAt !== "function" || typeof load !== "function") {
      throw new TypeError("a Loader takes a Sampler, then a function that loads a batch");
    }
    checkNoMoreArguments("new Loader(sampler, load, options)", extra);
    checkOptionNames("Loader", options, ["prefetch", "timeoutMs"]);
    const { prefetch = 2, timeoutMs = 600_000 } = options;
    this.#sampler = sampler;
    this.#load = load;
    this.#prefetch = wholeNumber("the loader's prefetch", prefetch, 0, MAX_PREFETCH);
    this.#timeoutMs = wholeNumber("the loader's timeoutMs", timeoutMs, 1);
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Batch, void, undefined> {
    try {
      let finished = false;
      while (!finished) finished = yield* this.#batchesUntilMoved();
      this.#sampler.finishEpoch();
    } finally {
      this.#sampler.leaveLoop();
    }
  }

  /** Returns true at the epoch's end, and false if the sampler was given another state or group meanwhile. */
  async *#batchesUntilMoved(): AsyncGenerator<Batch, boolean, undefined> {
    const sampler = this.#sampler;
    const { revision, epoch } = sampler;
    const unwanted = new AbortController();
    const ahead: { step: SamplerStep; batch: Promise<Batch> }[] = [];
    let planned = sampler.stepAt(sampler.consumed);
    try {
      while (sampler.revision === revision) {
        for (; planned && ahead.length <= this.#prefetch; planned = sampler.stepAt(planned.end)) {
          ahead.push({ step: planned, batch: this.#start(planned, { epoch, signal: unwanted.signal }) });
        }
        const next = ahead.shift();
        if (!next) return true;
        const what = (): string => `the loader's batch at sample ${sampler.consumed} of epoch ${epoch}`;
        const batch = await within(next.batch, what, { timeoutMs: this.#timeoutMs });
        if (sampler.revision !== revision) break;
        sampler.take(next.step);
        yield batch;
      }
      return false;
    } finally {
      unwanted.abort();
    }
  }

  #start(step: SamplerStep, context: LoadContext): Promise<Batch> {
    const batch = (async () => this.#load(step.indices, context))();
    // A failure is raised when the loop reaches its batch, and not at all if it never does.
    batch.catch(() => {});
    return batch;
  }
}
