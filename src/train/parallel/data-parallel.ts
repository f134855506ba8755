import { checkNoMoreArguments, wholeNumber } from "../../common/arguments.js";
import type { ProcessGroup } from "../../worker/process-group.js";
import { childPath } from "../../worker/state/child-path.js";
import type { ElementRange, HostTensor, ShardedStateDict, StateDict, Stateful } from "../../worker/state/stateful.js";
import { type Compiled, compileWith, type TensorFunction } from "../engine/compile.js";
import { type MemoryByKind, trackMemory } from "../engine/run/memory.js";
import { recordProfile } from "../engine/run/profile.js";
import type { Tensor } from "../engine/tensor/tensor.js";
import { Module, TRAINER_VERSION_KEY, tensorsUnder } from "../nn/module.js";
import { Optimizer } from "../nn/optimizers/optimizer.js";
import { ParameterShard } from "../nn/optimizers/shard.js";
import { callTraced } from "./backward-pass.js";
import { BucketedGradients } from "./buckets.js";
import { checkOptions, type DataParallelOptions, type StepResult } from "./options.js";
import { Passes } from "./passes.js";
import { replicatedWeights } from "./replicas.js";
import { Sharding } from "./sharding/sharding.js";
import { Stepper } from "./stepper.js";
import type { Strategy } from "./strategy.js";
import { synchronize } from "./synchronize.js";
import { Training } from "./training.js";

const STATE_VERSION = 1;

type Part = Partial<Stateful<ProcessGroup>>;

/**
 * Trains a model on all ranks together. A step follows the mean gradient over the samples of all ranks, however those
 * are spread. Its state covers the model, the optimizer, the hook, the loss scaler and dropout's stream.
 */
export class DataParallel implements Stateful<ProcessGroup> {
  readonly #training: Training;
  readonly #strategy: Strategy;
  readonly #passes: Passes;
  readonly #stepper: Stepper;
  readonly #parts: [key: string, part: Part | undefined][];
  #isSynchronised = false;
  #isStepping = false;
  #lastCall: Promise<unknown> = Promise.resolve();
  #hasHandedOutGradients = false;

  constructor(model: Module, options: DataParallelOptions, ...extra: never[]) {
    if (!(model instanceof Module)) throw new TypeError("DataParallel's first argument must be a Module");
    checkOptions(options);
    checkNoMoreArguments("new DataParallel(model, options)", extra);
    const { optimizer, hook, scaler, shard } = options;
    if (model.parameters().some(ParameterShard.of) || [...optimizer.moments.values()].some(({ gather }) => gather)) {
      throw new Error(
        "another trainer has sharded this model or optimizer; build a new one, and load the old one's stateDict()",
      );
    }
    const [overridden] = [
      shard === "parameters" && model.stateDict !== Module.prototype.stateDict ? "model" : [],
      shard && optimizer.stateDict !== Optimizer.prototype.stateDict ? "optimizer" : [],
      shard && this.stateDict !== DataParallel.prototype.stateDict ? "trainer" : [],
    ].flat();
    if (overridden) {
      throw new TypeError(
        `with shard: "${shard}", checkpoints would pass over the ${overridden}'s own stateDict(); keep what it adds in ` +
          "a ModuleBuffer, or in another member of the state",
      );
    }
    const training = new Training(model, { ...options });
    this.#training = training;
    this.#parts = Object.entries({ model, optimizer, hook, scaler });
    this.#strategy = shard
      ? new Sharding(training, (hostCallNames, body) => this.#read(hostCallNames, body))
      : { gradients: new BucketedGradients(training), weights: replicatedWeights(model) };
    this.#passes = new Passes(training, this.#strategy);
    this.#stepper = new Stepper(training, this.#strategy, this.#passes);
    trackMemory(this, () => this.#plannedState());
    if (options.group) this.setGroup(options.group);
  }

  /** The number of steps so far, counting those that were skipped because their gradients were not finite. */
  get steps(): number {
    return this.#training.steps;
  }

  /** @internal */
  get groupSize(): number | undefined {
    return this.#training.group?.worldSize;
  }

  /** Computes the batch's gradients, averages them and any accumulated ones over the ranks, and updates the weights. */
  step(...batch: HostTensor[]): Promise<StepResult> {
    return this.#train(() => this.#stepper.step(batch));
  }

  /** Keeps the batch's gradients for the next step. Unless gradients are sharded, nothing is exchanged. */
  async accumulate(...batch: [HostTensor, ...HostTensor[]]): Promise<StepResult> {
    if (batch.length === 0) throw new TypeError("accumulate() needs a batch");
    return this.#train(() => this.#stepper.accumulate(batch));
  }

  /** For a rank that has run out of batches: follows the others' steps until all have called this. */
  async join(...extra: never[]): Promise<void> {
    checkNoMoreArguments("join()", extra);
    return this.#train(() => this.#stepper.join());
  }

  /** This rank's mean gradient over what it has accumulated, by name. Reduce it in place, then `applyGradients()`. */
  gradients(...extra: never[]): Record<string, HostTensor & { data: Float32Array }> {
    checkNoMoreArguments("gradients()", extra);
    const { gradients } = this.#strategy;
    if (!(gradients instanceof BucketedGradients)) {
      throw new Error(
        `no rank has whole gradients with shard: "${this.#training.options.shard}"; use step(), or shard: "optimizer"`,
      );
    }
    this.#training.refreshTrained();
    if (!this.#hasHandedOutGradients) gradients.averageLocally();
    this.#hasHandedOutGradients = true;
    return Object.fromEntries(
      this.#training.trained.map(([name, each]) => [
        name,
        { data: gradients.wholeGradientOf(each), shape: each.shape },
      ]),
    );
  }

  /** Updates the weights with `gradients()` as they now stand, without reducing them. False if they are not finite. */
  async applyGradients(...extra: never[]): Promise<boolean> {
    checkNoMoreArguments("applyGradients()", extra);
    return this.#oneStepAtATime(async () => {
      if (this.#training.options.shard && !this.#isSynchronised) await this.#synchronize();
      this.gradients();
      this.#hasHandedOutGradients = false;
      return this.#stepper.update(this.#training.trained, 1);
    });
  }

  /**
   * As `compile`, on this trainer's device, in its precision and with the dropout masks of its next pass. With sharded
   * parameters, each call needs the other ranks to be in a call of the trainer too.
   */
  compile<const Result extends Tensor | readonly Tensor[]>(
    fn: TensorFunction<Result>,
    ...extra: never[]
  ): Compiled<Result> {
    checkNoMoreArguments("trainer.compile(fn)", extra);
    if (typeof fn !== "function") throw new TypeError("compile takes a function of tensors");
    const training = this.#training;
    return compileWith(
      (...inputs) => callTraced(training, () => fn(...inputs)),
      training.options.device,
      () => ({ stream: training.stream, group: training.group }),
      training.options.shard === "parameters"
        ? {
            prefetched: (trace) => this.#strategy.plan!(trace),
            aroundRun: (program, run) => this.#read(program.hostCallNames, run),
          }
        : undefined,
    );
  }

  /**
   * The bytes that this rank plans for, by kind. The activations are those of the largest pass so far, with the blocks
   * that it gathers or reduces. Given a batch, its pass is compiled and counted too, but not run.
   */
  plannedMemory(...batch: HostTensor[]): Promise<MemoryByKind> {
    return this.#inTurn(async () => {
      if (batch.length > 0) await this.#passes.prepare(batch, false);
      return { ...this.#plannedState(), activations: this.#passes.plannedBytes };
    });
  }

  /** Runs `body`, and writes this rank's operators, collectives and updates meanwhile to a file that Perfetto opens. */
  async profile<Result>(path: string, body: () => Promise<Result>, ...extra: never[]): Promise<Result> {
    checkNoMoreArguments("profile(path, body)", extra);
    if (typeof path !== "string" || typeof body !== "function") {
      throw new TypeError("profile takes a file's path, then a function that takes some steps");
    }
    return recordProfile(path, body, { rank: this.#training.rank });
  }

  /** Refuses models that differ, and copies rank 0's state to all. The first step in a group does this by itself. */
  async synchronize(...extra: never[]): Promise<void> {
    checkNoMoreArguments("synchronize()", extra);
    return this.#inTurn(() => this.#synchronize());
  }

  setGroup(group: ProcessGroup, ...extra: never[]): void {
    checkNoMoreArguments("setGroup(group)", extra);
    if (typeof group?.allReduce !== "function") {
      throw new TypeError("a trainer's group must be a process group, such as await initProcessGroup()");
    }
    this.#training.group = group;
    this.#isSynchronised = false;
    this.#strategy.setGroup?.(group);
    this.#training.options.hook?.setGroup?.(group);
  }

  async consolidate(): Promise<void> {
    const { shard, hook } = this.#training.options;
    // Shards that are saved before the first step must already be parts of rank 0's model.
    if (shard && this.#training.group && !this.#isSynchronised) await this.synchronize();
    await hook?.consolidate?.();
  }

  /** With `shard`, this gathers the whole state, and every rank must take part. Checkpoints and commits do not. */
  async stateDict(...extra: never[]): Promise<StateDict> {
    checkNoMoreArguments("stateDict()", extra);
    return this.#save((part) => part.stateDict?.());
  }

  /** @internal */
  shardedStateDict(): Promise<ShardedStateDict> {
    if (!this.#training.options.shard) return this.stateDict();
    return this.#save((part) => part.shardedStateDict?.() ?? part.stateDict?.());
  }

  /** @internal */
  shardRange(name: string, shape: readonly number[]): ElementRange | undefined {
    const [key, part] = this.#parts.find(([each]) => name.startsWith(`${each}.`)) ?? [];
    return part?.shardRange?.(name.slice(key!.length + 1), shape);
  }

  /** Also drops accumulated gradients. A hook or scaler that the saved trainer did not have starts afresh. */
  async loadStateDict({ tensors, values }: StateDict, ...extra: never[]): Promise<void> {
    checkNoMoreArguments("loadStateDict(state)", extra);
    const version = values[TRAINER_VERSION_KEY];
    if (version === undefined) throw new Error("the saved state is not a trainer's; load a model's into the model");
    if (version !== STATE_VERSION)
      throw new Error(`the trainer was saved in format ${version}; upgrade tsrun to read it`);
    const [steps, seed] = [
      wholeNumber("the saved steps", values.steps, 0),
      wholeNumber("the saved seed", values.seed, 0),
    ];
    for (const [key, part] of this.#parts) {
      const own = values[key] as StateDict["values"] | undefined;
      if (own) await part?.loadStateDict?.({ tensors: tensorsUnder(`${key}.`, tensors), values: own });
    }
    Object.assign(this.#training, { steps, seed });
    this.#stepper.clear();
    this.#hasHandedOutGradients = false;
  }

  async #save(stateOf: (part: Part) => StateDict | Promise<StateDict> | undefined): Promise<StateDict> {
    const { steps, seed } = this.#training;
    const state: StateDict = { tensors: {}, values: { [TRAINER_VERSION_KEY]: STATE_VERSION, steps, seed } };
    for (const [key, part] of this.#parts) {
      const own = part && (await stateOf(part));
      if (!own) continue;
      for (const name in own.tensors) state.tensors[childPath(key, name)] = own.tensors[name]!;
      state.values[key] = own.values;
    }
    return state;
  }

  #plannedState(): Omit<MemoryByKind, "activations"> {
    const { model, trained, options } = this.#training;
    const moments = trained.flatMap(([, parameter]) => [...options.optimizer.states.get(parameter)!.moments.values()]);
    const buffers = model.namedBuffers().reduce((sum, [, { size }]) => sum + 4 * size, 0);
    return {
      weights: this.#strategy.weights.plannedBytes() + buffers,
      gradients: this.#strategy.gradients.plannedBytes(),
      optimizer: moments.reduce((sum, { range }) => sum + 4 * (range.end - range.start), 0),
    };
  }

  async #synchronize(): Promise<void> {
    const { group, options } = this.#training;
    if (!group && (options.hook || Number(process.env.WORLD_SIZE) > 1)) {
      throw new Error("the trainer has no process group; give it the `group` option, or put it in runElastic's state");
    }
    await synchronize(this.#training, this.#strategy);
    this.#isSynchronised = true;
  }

  #train<T>(work: () => Promise<T>): Promise<T> {
    return this.#oneStepAtATime(async () => {
      if (!this.#isSynchronised) await this.#synchronize();
      this.#hasHandedOutGradients = false;
      return work();
    });
  }

  #read<T>(hostCallNames: readonly string[], body: () => Promise<T>): Promise<T> {
    return this.#inTurn(async () => {
      if (this.#training.group && !this.#isSynchronised) await this.#synchronize();
      return this.#stepper.read(hostCallNames, body);
    });
  }

  async #oneStepAtATime<T>(work: () => Promise<T>): Promise<T> {
    if (this.#isStepping) throw new Error("the trainer is still in its previous call; await each step before the next");
    this.#isStepping = true;
    try {
      return await this.#inTurn(work);
    } finally {
      this.#isStepping = false;
    }
  }

  /** Calls that talk to other ranks must not interleave. */
  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#lastCall.then(work);
    this.#lastCall = result.catch(() => {});
    return result;
  }
}
