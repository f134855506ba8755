import { wholeNumber } from "../../common/arguments.js";
import type { ProcessGroup } from "../../worker/process-group.js";
import { childPath } from "../../worker/state/child-path.js";
import type { HostTensor, StateDict, Stateful } from "../../worker/state/stateful.js";
import { type Compiled, compileWith, type TensorFunction } from "../engine/compile.js";
import { currentSeed } from "../engine/random.js";
import type { Tensor } from "../engine/tensor/tensor.js";
import { Module, TRAINER_VERSION_KEY, tensorsUnder } from "../nn/module.js";
import { checkOptions, type DataParallelOptions, type StepResult } from "./options.js";
import { type Outline, outlineOf, stateOfRankZero } from "./replicas.js";
import type { Intent } from "./roll-call.js";
import { Stepper } from "./stepper.js";

const STATE_VERSION = 1;

type Parts = Record<string, Partial<Stateful<ProcessGroup>> | undefined>;

/** The settings are read afterwards, so that a field which `fn` itself changes does not make every run a new one. */
function watching<Result>(model: Module, fn: TensorFunction<Result>): TensorFunction<Result> {
  return (...inputs) => {
    const result = fn(...inputs);
    model.watchSettings();
    return result;
  };
}

/**
 * Trains one copy of a model on each rank. A step follows the mean gradient over the samples of all ranks, however
 * those are spread. Its state covers the model, the optimizer, the hook, the loss scaler and dropout's stream.
 */
export class DataParallel implements Stateful<ProcessGroup> {
  readonly #model: Module;
  readonly #options: DataParallelOptions;
  readonly #stepper: Stepper;
  #isSynchronised = false;
  #isBusy = false;
  #hasHandedOutGradients = false;

  constructor(model: Module, options: DataParallelOptions) {
    if (!(model instanceof Module)) throw new TypeError("DataParallel's first argument must be a Module");
    checkOptions(options);
    this.#model = model;
    this.#options = { ...options, loss: watching(model, options.loss) };
    this.#stepper = new Stepper(model, this.#options, currentSeed());
    if (options.group) this.setGroup(options.group);
  }

  /** The number of steps so far, counting those skipped for an overflow. */
  get steps(): number {
    return this.#stepper.steps;
  }

  /** Computes the batch's gradients, averages them and any accumulated ones over the ranks, and updates the weights. */
  async step(...batch: HostTensor[]): Promise<StepResult> {
    const { finished: _, ...result } = await this.#round("step", batch);
    return result;
  }

  /** Keeps the batch's gradients for the next step, without exchanging them. */
  async accumulate(...batch: [HostTensor, ...HostTensor[]]): Promise<StepResult> {
    if (batch.length === 0) throw new TypeError("accumulate() needs a batch");
    const { finished: _, ...result } = await this.#round("accumulate", batch);
    return result;
  }

  /** For a rank that has run out of batches: follows the others' steps until all have called this. */
  async join(): Promise<void> {
    while (!(await this.#round("join", [])).finished);
  }

  /** This rank's mean gradient over what it has accumulated, by name. Reduce it in place, then `applyGradients()`. */
  gradients(): Record<string, HostTensor & { data: Float32Array }> {
    const { gradients, lossScale } = this.#stepper;
    if (!this.#hasHandedOutGradients) {
      for (const [index, { values }] of gradients.buckets.entries()) {
        values.fill(0);
        gradients.addPending(index, 1 / (gradients.pendingSamples * lossScale));
      }
    }
    this.#hasHandedOutGradients = true;
    return Object.fromEntries(gradients.all.toReversed().map(({ name, data, shape }) => [name, { data, shape }]));
  }

  /** Updates the weights with `gradients()` as they now stand, talking to no other rank. False after an overflow. */
  applyGradients(): Promise<boolean> {
    return this.#alone(() => {
      this.gradients();
      this.#hasHandedOutGradients = false;
      return this.#stepper.update(this.#stepper.gradients.all, 1);
    });
  }

  /** As `compile`, on this trainer's device and with the dropout masks of its next pass. */
  compile<const Result extends Tensor | readonly Tensor[]>(fn: TensorFunction<Result>): Compiled<Result> {
    return compileWith(watching(this.#model, fn), this.#options.device, () => ({
      stream: this.#stepper.stream,
      group: this.#stepper.group,
    }));
  }

  /** Refuses models that differ, and copies rank 0's state to all. The first step in a group does this by itself. */
  async synchronize(): Promise<void> {
    const { group } = this.#stepper;
    const { optimizer, scaler, hook } = this.#options;
    if (!group && (hook || Number(process.env.WORLD_SIZE) > 1)) {
      throw new Error("the trainer has no process group; give it the `group` option, or put it in runElastic's state");
    }
    if (group && group.worldSize > 1) {
      // A hook's state is left out, since it may differ by rank.
      const parts = { model: this.#model, optimizer, scaler };
      await this.#load(parts, await stateOfRankZero(group, this.#outline(), await this.#save(parts)));
    }
    this.#isSynchronised = true;
  }

  setGroup(group: ProcessGroup): void {
    this.#stepper.group = group;
    this.#isSynchronised = false;
    this.#options.hook?.setGroup?.(group);
  }

  async consolidate(): Promise<void> {
    await this.#options.hook?.consolidate?.();
  }

  stateDict(): Promise<StateDict> {
    return this.#save(this.#parts());
  }

  /** Also drops accumulated gradients, and whatever a failed step left half done. */
  async loadStateDict(state: StateDict): Promise<void> {
    await this.#load(this.#parts(), state);
    this.#stepper.dropPending();
    this.#hasHandedOutGradients = false;
  }

  #parts(): Parts {
    const { optimizer, hook, scaler } = this.#options;
    return { model: this.#model, optimizer, hook, scaler };
  }

  #outline(): Outline {
    const { optimizer, hook, scaler } = this.#options;
    const { all, buckets } = this.#stepper.gradients;
    const setup = { optimizer: optimizer.constructor.name, buckets: buckets.length, hook: !!hook, scaler: !!scaler };
    return [
      ...outlineOf(this.#model, new Set(all.map(({ parameter }) => parameter))),
      ["the trainer", JSON.stringify(setup)],
    ];
  }

  async #save(parts: Parts): Promise<StateDict> {
    const { steps, seed } = this.#stepper;
    const state: StateDict = { tensors: {}, values: { [TRAINER_VERSION_KEY]: STATE_VERSION, steps, seed } };
    for (const [key, part] of Object.entries(parts)) {
      if (!part?.stateDict) continue;
      const { tensors, values } = await part.stateDict();
      for (const name in tensors) state.tensors[childPath(key, name)] = tensors[name]!;
      state.values[key] = values;
    }
    return state;
  }

  /** A hook or scaler that the saved trainer did not have starts afresh. */
  async #load(parts: Parts, { tensors, values }: StateDict): Promise<void> {
    const version = values[TRAINER_VERSION_KEY];
    if (version === undefined) throw new Error("the saved state is not a trainer's; load a model's into the model");
    if (version !== STATE_VERSION)
      throw new Error(`the trainer was saved in format ${version}; upgrade tsrun to read it`);
    const [steps, seed] = [
      wholeNumber("the saved steps", values.steps, 0),
      wholeNumber("the saved seed", values.seed, 0),
    ];
    for (const [key, part] of Object.entries(parts)) {
      const own = values[key] as StateDict["values"] | undefined;
      if (own) await part?.loadStateDict?.({ tensors: tensorsUnder(`${key}.`, tensors), values: own });
    }
    Object.assign(this.#stepper, { steps, seed });
  }

  #round(intent: Intent, batch: readonly HostTensor[]): ReturnType<Stepper["round"]> {
    return this.#alone(async () => {
      if (!this.#isSynchronised) await this.synchronize();
      this.#hasHandedOutGradients = false;
      return this.#stepper.round(intent, batch);
    });
  }

  async #alone<T>(work: () => Promise<T>): Promise<T> {
    if (this.#isBusy) throw new Error("the trainer is still in its previous call; await each step before the next");
    this.#isBusy = true;
    try {
      return await work();
    } finally {
      this.#isBusy = false;
    }
  }
}
