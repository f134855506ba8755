import type { ProcessGroup } from "../../worker/process-group.js";
import { currentSeed } from "../engine/random.js";
import type { Module } from "../nn/module.js";
import type { DataParallelOptions } from "./options.js";
import type { NamedParameters } from "./strategy.js";

/** What the parts of one trainer have in common. */
export class Training {
  group: ProcessGroup | undefined;
  steps = 0;
  seed = currentSeed();
  /** How many batches this rank has accumulated since the last step. */
  accumulatedBatches = 0;
  /** The optimizer's parameters, in the model's order. */
  readonly optimized: NamedParameters;
  #trained: NamedParameters = [];

  constructor(
    readonly model: Module,
    readonly options: DataParallelOptions,
  ) {
    const { states } = options.optimizer;
    this.optimized = model.namedParameters().filter(([, parameter]) => states.has(parameter));
    if (this.optimized.length < states.size) {
      throw new Error("the optimizer has parameters that are not in the model; keep each one in a field of a Module");
    }
    this.#trained = this.#unfrozen();
  }

  /** The optimizer's parameters that are not frozen. It is the same list for as long as those are the same. */
  get trained(): NamedParameters {
    return this.#trained;
  }

  /** Takes note of parameters that have been frozen or thawed. That counts only from the start of a step. */
  refreshTrained(): void {
    const unfrozen = this.#unfrozen();
    const isSame = unfrozen.length === this.#trained.length && this.#trained.every(([, each]) => each.requiresGrad);
    if (!isSame && this.accumulatedBatches === 0) this.#trained = unfrozen;
  }

  get rank(): number {
    return this.group?.rank ?? 0;
  }

  get hasPeers(): boolean {
    return this.group !== undefined && this.group.worldSize > 1;
  }

  /** The numbers that pick the next pass's random stream. */
  get stream(): number[] {
    return [this.seed, this.steps, this.accumulatedBatches, this.rank];
  }

  get lossScale(): number {
    return this.options.scaler?.scale ?? 1;
  }

  #unfrozen(): NamedParameters {
    return this.optimized.filter(([, parameter]) => parameter.requiresGrad);
  }
}
