import type { HostTensor } from "../../worker/state/stateful.js";
import type { ValueType } from "../engine/graph/graph.js";
import { type Batch, dummyBatch, toBatch } from "../engine/run/batch.js";
import { ProgramCache } from "../engine/run/cache.js";
import { type BackwardPass, compileBackwardPass } from "./backward-pass.js";
import type { Strategy } from "./strategy.js";
import type { Training } from "./training.js";

/** This rank's batch, with the pass that takes it. A batch without rows is a dummy one, and has no pass at first. */
export interface Work {
  samples: number;
  batch?: Batch;
  pass?: BackwardPass;
}

export const NO_WORK: Work = { samples: 0 };

/** A batch that is all padding weighs next to nothing, but is still run for its outputs. */
const LEAST_WEIGHT = 2 ** -40;

/** Compiles a pass for each shape of batch, and tells how much a batch weighs. */
export class Passes {
  /** The most space that a pass has planned for. */
  plannedBytes = 0;
  readonly #training: Training;
  readonly #strategy: Strategy;
  readonly #cache = new ProgramCache<BackwardPass>();
  #knownTypes: ValueType[] | undefined;
  #hasWarned = false;

  constructor(training: Training, strategy: Strategy) {
    this.#training = training;
    this.#strategy = strategy;
  }

  get knowsShapes(): boolean {
    return this.#knownTypes !== undefined;
  }

  /** Refuses a bad batch before any other rank depends on it. `isWeighed` is false if it is its step's only one. */
  async prepare(inputs: readonly HostTensor[], isWeighed: boolean): Promise<Work> {
    this.#training.refreshTrained();
    if (this.#training.trained.length === 0) {
      throw new Error("every parameter of the optimizer is frozen, so there is nothing to train");
    }
    if (inputs.length === 0) return NO_WORK;
    const batch = toBatch(inputs);
    if (batch.isDummy) {
      this.#knownTypes ??= batch.types;
      return { samples: 0, batch };
    }
    const samples = this.#training.options.countSamples?.(...inputs) ?? inputs[0]!.shape[0] ?? 1;
    if (!(samples >= 0 && Number.isFinite(samples))) throw new RangeError(`countSamples gave ${samples}, not a count`);
    const pass = await this.#passFor(batch);
    pass.program.check(batch.elements);
    this.#knownTypes = batch.types;
    return { samples: isWeighed && pass.divisor ? await this.#weigh(pass, batch, samples) : samples, batch, pass };
  }

  /** `work` if it has a pass, and otherwise one on a batch of zeros. */
  async orDummy(work: Work): Promise<Work> {
    if (work.pass) return work;
    const batch = dummyBatch(this.#knownTypes!);
    return { samples: 0, batch, pass: await this.#passFor(batch) };
  }

  /** Called on every rank, so that those which have never had a batch learn what one looks like. */
  async shareShapes(): Promise<void> {
    const others = await this.#training.group!.allGatherObject(this.#knownTypes);
    this.#knownTypes ??= others.find((types) => types);
  }

  async #passFor(batch: Batch): Promise<BackwardPass> {
    const pass = await this.#cache.get(batch.key, () => compileBackwardPass(this.#training, this.#strategy, batch));
    this.plannedBytes = Math.max(this.plannedBytes, pass.program.plannedBytes);
    return pass;
  }

  async #weigh({ divisor }: BackwardPass, batch: Batch, rows: number): Promise<number> {
    if (!divisor!.isExact && this.#hasWarned) return rows;
    const counts = await divisor!.counts?.({ batch: batch.elements, isDummy: false, stream: this.#training.stream });
    // A count that is not finite comes from a batch whose step will be skipped.
    if (divisor!.isExact) return Number.isFinite(counts![0]) ? Math.max(counts![0]!, LEAST_WEIGHT) : rows;
    if (counts?.every((count, at) => count === divisor!.fullCounts![at])) return rows;
    this.#hasWarned = true;
    if (this.#training.rank === 0 || counts) {
      console.warn(
        "tsrun: the loss divides by a count that depends on the batch, such as its tokens without padding, but ranks " +
          "and accumulated batches are weighed by their rows; give the trainer countSamples to weigh them by that count",
      );
    }
    return rows;
  }
}
