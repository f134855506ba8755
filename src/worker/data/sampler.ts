import { createHash } from "node:crypto";
import { checkNoMoreArguments, wholeNumber } from "../../common/arguments.js";
import { orNothing } from "../../common/errors.js";
import { readEnvironment } from "../setup/environment.js";
import type { StateDict, Stateful } from "../state/stateful.js";
import { type EpochOrder, FileLayout, shuffledOrder } from "./epoch-order.js";
import { checkSamplerOptions, type Membership, type SamplerOptions } from "./sampler-options.js";

/** @internal This rank's share of a step, and the epoch's position after it. */
export interface SamplerStep {
  indices: number[];
  end: number;
}

/**
 * Deals sample indices to the ranks. A loop over it runs what is left of the current epoch, then moves to the next.
 * All ranks take the same number of steps and nothing is padded, so an epoch's last batch may be short or empty.
 * A batch counts as consumed once the loop has it: commit or save after the step, not before.
 */
export class Sampler implements Stateful<Membership>, Iterable<number[]> {
  /** @internal */
  readonly files: FileLayout;
  /** @internal Rises when steps that were planned ahead no longer hold. */
  revision = 0;
  readonly #options: SamplerOptions;
  readonly #fingerprint: string;
  #group: Membership | undefined;
  #seed: number;
  #shuffle: boolean;
  #epoch = 0;
  #consumed = 0;
  #order: EpochOrder | undefined;

  constructor(options: SamplerOptions, ...extra: never[]) {
    checkSamplerOptions(options);
    checkNoMoreArguments("new Sampler(options)", extra);
    this.#options = { ...options };
    this.files = new FileLayout([options.size].flat());
    this.#fingerprint = createHash("sha256").update(this.files.sizes.join()).digest("hex").slice(0, 16);
    this.#seed = options.seed ?? 0;
    this.#shuffle = options.shuffle ?? options.mode !== "eval";
    if (options.group) this.setGroup(options.group);
  }

  /** The number of epochs that are over. */
  get epoch(): number {
    return this.#epoch;
  }

  /** The samples of this epoch that have been dealt, over all ranks. */
  get consumed(): number {
    return this.#consumed;
  }

  /** Samples in a full step, over all ranks of the current group. */
  get globalBatchSize(): number {
    return this.#options.globalBatchSize ?? this.#options.batchSize! * this.#membership().worldSize;
  }

  /** Steps in a whole epoch with the current group. */
  get stepsPerEpoch(): number {
    return (this.#options.dropLast ? Math.floor : Math.ceil)(this.files.size / this.globalBatchSize);
  }

  *[Symbol.iterator](): Generator<number[], void, undefined> {
    try {
      for (let step = this.stepAt(this.#consumed); step; step = this.stepAt(this.#consumed)) {
        this.take(step);
        yield step.indices;
      }
      this.finishEpoch();
    } finally {
      this.leaveLoop();
    }
  }

  setGroup({ rank, worldSize }: Membership): void {
    wholeNumber("the group's worldSize", worldSize, 1);
    this.#group = { rank: wholeNumber("the group's rank", rank, 0, worldSize - 1), worldSize };
    this.revision++;
  }

  stateDict(): StateDict {
    const order = { size: this.files.size, files: this.#fingerprint, seed: this.#seed, shuffle: this.#shuffle };
    return { tensors: {}, values: { epoch: this.#epoch, consumed: this.#consumed, ...order } };
  }

  /** Takes the saved seed too, as the position means nothing in another order. */
  loadStateDict({ values }: StateDict): void {
    const size = wholeNumber("the saved sampler's size", values.size, 1);
    if (values.files !== this.#fingerprint) {
      const difference = size === this.files.size ? "divides them into other files" : `has ${this.files.size}`;
      throw new Error(
        `the saved sampler had ${size} samples, but this one ${difference}; use the same data, or start afresh`,
      );
    }
    const epoch = wholeNumber("the saved sampler's epoch", values.epoch, 0);
    const consumed = wholeNumber("the saved sampler's position", values.consumed, 0, size);
    this.#seed = wholeNumber("the saved sampler's seed", values.seed, 0);
    this.#shuffle = values.shuffle === true;
    this.#moveTo(epoch, consumed);
  }

  /** @internal The step that starts at `position`, or undefined at the epoch's end. Does not move the sampler. */
  stepAt(position: number): SamplerStep | undefined {
    const { rank, worldSize } = this.#membership();
    if (this.stepsPerEpoch === 0) {
      throw new RangeError(
        `dropLast leaves no step: a step takes ${this.globalBatchSize} samples, but there are ${this.files.size}`,
      );
    }
    const fullEnd = position + this.globalBatchSize;
    const end = Math.min(fullEnd, this.files.size);
    if (end === position || (this.#options.dropLast && end < fullEnd)) return undefined;
    this.#order ??= this.#shuffle ? shuffledOrder(this.files, this.#seed, this.#epoch) : (at) => at;
    const indices: number[] = [];
    for (let at = position + rank; at < end; at += worldSize) indices.push(this.#order(at));
    return { indices, end };
  }

  /** @internal */
  take(step: SamplerStep): void {
    this.#consumed = step.end;
  }

  /** @internal */
  finishEpoch(): void {
    this.#moveTo(this.#epoch + 1, 0);
  }

  /** @internal */
  leaveLoop(): void {
    if (this.#options.mode === "eval") this.#consumed = 0;
  }

  #moveTo(epoch: number, consumed: number): void {
    this.#epoch = epoch;
    this.#consumed = consumed;
    this.#order = undefined;
    this.revision++;
  }

  #membership(): Membership {
    if (!this.#group && orNothing(() => readEnvironment(process.env).worldSize) === 1) {
      this.#group = { rank: 0, worldSize: 1 };
    }
    if (this.#group) return this.#group;
    // Every rank would otherwise train on the same samples.
    throw new Error(
      "this sampler has no group, but the job has several ranks; pass `group` when you make it, or put it in runElastic's state",
    );
  }
}
