import type { ProcessGroup } from "../../worker/process-group.js";
import type { HostTensor } from "../../worker/state/stateful.js";
import { selectDevice } from "../engine/device.js";
import { range, sizeOf, type ValueType } from "../engine/graph/graph.js";
import { type Batch, idleBatch, toBatch } from "../engine/run/batch.js";
import { ProgramCache } from "../engine/run/cache.js";
import type { Cell } from "../engine/run/cell.js";
import type { ModuleBuffer, Parameter } from "../engine/tensor/variable.js";
import type { Module } from "../nn/module.js";
import { type BackwardPass, compileBackwardPass, type PassResult } from "./backward-pass.js";
import { exchangeBuckets } from "./exchange.js";
import { type Gradient, Gradients } from "./gradients.js";
import type { DataParallelOptions, StepResult } from "./options.js";
import { broadcastBuffers } from "./replicas.js";
import { callRoll, type Intent, type Roll } from "./roll-call.js";
import { Updater } from "./update.js";

/** This rank's part in a round. A rank without samples has no pass, unless the others need it to run a stand-in. */
interface Work {
  samples: number;
  batch?: Batch;
  pass?: BackwardPass;
}

/** One rank's side of the protocol of a training step. */
export class Stepper {
  group: ProcessGroup | undefined;
  steps = 0;
  seed: number;
  readonly #options: DataParallelOptions;
  readonly #optimized: [string, Parameter][];
  readonly #buffers: ModuleBuffer[];
  readonly #passes = new ProgramCache<BackwardPass>();
  readonly #updater: Updater;
  readonly #changedBuffers = new Set<Cell>();
  readonly #sideGroups = new WeakMap<ProcessGroup, ProcessGroup>();
  #gradients: Gradients;
  #passesThisStep = 0;
  #knownTypes: ValueType[] | undefined;

  constructor(model: Module, options: DataParallelOptions, seed: number) {
    this.#options = options;
    this.seed = seed;
    this.#optimized = model.namedParameters().filter(([, parameter]) => options.optimizer.slots.has(parameter));
    if (this.#optimized.length < options.optimizer.slots.size) {
      throw new Error("the optimizer has parameters that are not in the model; keep each one in a field of a Module");
    }
    this.#buffers = model.namedBuffers().map(([, buffer]) => buffer);
    this.#updater = new Updater(options);
    this.#gradients = new Gradients([]);
  }

  /** Laid out anew, between steps, if parameters have been frozen or thawed. */
  get gradients(): Gradients {
    const { all, pendingSamples } = this.#gradients;
    const trained = this.#optimized.filter(([, parameter]) => parameter.requiresGrad);
    if (trained.length === 0)
      throw new Error("every parameter of the optimizer is frozen, so there is nothing to train");
    const isSame = trained.length === all.length && all.every(({ parameter }) => parameter.requiresGrad);
    if (!isSame && pendingSamples === 0) this.#gradients = new Gradients(trained, this.#options.bucketBytes);
    return this.#gradients;
  }

  get stream(): number[] {
    return [this.seed, this.steps, this.#passesThisStep, this.group?.rank ?? 0];
  }

  get lossScale(): number {
    return this.#options.scaler?.scale ?? 1;
  }

  dropPending(): void {
    this.#gradients.dropPending();
    this.#changedBuffers.clear();
    this.#passesThisStep = 0;
  }

  /** Takes part in one round. `finished` tells a rank that is joining that all the others are too. */
  async round(intent: Intent, inputs: readonly HostTensor[]): Promise<StepResult & { finished: boolean }> {
    const { gradients } = this;
    const work = await this.#prepare(inputs);
    // Accumulating needs no other rank, unless the pass itself does. Only compiling it can tell.
    if (intent === "accumulate" && !work.pass) await this.#useStandIn(work);
    const isLocal = intent === "accumulate" && !work.pass!.communicates;
    const roll = isLocal ? undefined : await this.#callRoll(intent, work, gradients);
    if (work.samples === 0 && !roll?.communicates) work.pass = undefined;

    if (!roll || roll.intents.accumulate) {
      const result = await this.#runPass(work, 1, this.group, () => {});
      if (result) gradients.accumulate(work.samples, work.pass!.used);
      this.#passesThisStep++;
      return { ...(result ?? this.#emptyResult(inputs)), updated: false, finished: false };
    }
    const [result, updated] = roll.samples > 0 ? await this.#step(work, gradients, roll) : [undefined, false];
    return { ...(result ?? this.#emptyResult(inputs)), updated, finished: !roll.intents.step };
  }

  /** Steps the optimizer with what the buckets hold, unless the loss scaler finds an overflow there. */
  async update(used: readonly Gradient[], lossScale: number): Promise<boolean> {
    const { scaler, device } = this.#options;
    const isSound = scaler?.update(this.#gradients.buckets.map(({ values }) => values)) ?? true;
    if (isSound) await this.#updater.apply(used, this.steps, lossScale, await selectDevice(device));
    this.steps++;
    this.dropPending();
    return isSound;
  }

  async #prepare(inputs: readonly HostTensor[]): Promise<Work> {
    if (inputs.length === 0) return { samples: 0 };
    const batch = toBatch(inputs);
    const samples = batch.idle ? 0 : (this.#options.countSamples?.(...inputs) ?? inputs[0]!.shape[0] ?? 1);
    if (!(samples >= 0 && Number.isFinite(samples))) throw new RangeError(`countSamples gave ${samples}, not a count`);
    if (batch.idle) {
      this.#knownTypes ??= batch.types;
      return { samples, batch };
    }
    const pass = await this.#passFor(batch);
    pass.program.check(batch.elements);
    this.#knownTypes = batch.types;
    return { samples, batch, pass };
  }

  #passFor(batch: Batch): Promise<BackwardPass> {
    const compile = async (): Promise<BackwardPass> =>
      compileBackwardPass(this.#options, () => this.#gradients, batch, await selectDevice(this.#options.device));
    return this.#passes.get(batch.key, compile);
  }

  async #useStandIn(work: Work): Promise<void> {
    work.batch = idleBatch(this.#knownTypes!);
    work.pass = await this.#passFor(work.batch);
  }

  async #callRoll(intent: Intent, work: Work, { all, pendingSamples, pendingParameters }: Gradients): Promise<Roll> {
    const pass = work.samples > 0 ? work.pass : undefined;
    const roll = await callRoll(this.group, {
      intent,
      samples: work.samples + (intent === "accumulate" ? 0 : pendingSamples),
      communicates: pass?.communicates ?? false,
      lacksShapes: !this.#knownTypes,
      usedParameters: all.map(({ parameter }) => pendingParameters.has(parameter) || !!pass?.used.has(parameter)),
      changedBuffers: this.#buffers.map(
        ({ cell }) => this.#changedBuffers.has(cell) || !!pass?.localBuffers.includes(cell),
      ),
    });
    if (roll.intents.step && roll.intents.accumulate) {
      throw new Error(
        `at step ${this.steps} some ranks called step() and others accumulate(); with synchronised batch norm all ` +
          "must make the same calls, so give a rank that is short of data an empty batch",
      );
    }
    if (!roll.communicates) return roll;
    if (roll.lacksShapes) {
      const others = await this.group!.allGatherObject(this.#knownTypes);
      this.#knownTypes ??= others.find((types) => types);
    }
    if (!work.pass) await this.#useStandIn(work);
    return roll;
  }

  /** Fills the buckets with `factor` times the sum of this rank's samples' gradients. */
  async #runPass(
    work: Work,
    factor: number,
    group: ProcessGroup | undefined,
    onBucket: (index: number) => void,
  ): Promise<PassResult | undefined> {
    const { samples, batch, pass } = work;
    const context = batch && { batch: batch.elements, idle: batch.idle, stream: this.stream, group };
    if (samples > 0) {
      for (const cell of pass!.localBuffers) this.#changedBuffers.add(cell);
      return pass!.run(context!, samples * factor * this.lossScale, onBucket);
    }
    await pass?.run(context!, 0, () => {});
    for (const [index, { values }] of this.#gradients.buckets.entries()) {
      values.fill(0);
      onBucket(index);
    }
    return undefined;
  }

  async #step(work: Work, gradients: Gradients, roll: Roll): Promise<[PassResult | undefined, boolean]> {
    const { group, lossScale } = this;
    const { hook, overlap: mayOverlap = true } = this.#options;
    const overlap = mayOverlap && gradients.buckets.length > 1 && (hook?.overlaps ?? !hook);
    // Every sample weighs the same. Hooks take a mean over ranks, where we would take a sum.
    const factor = (hook ? group!.worldSize : 1) / roll.samples;
    const passGroup = overlap && roll.communicates ? await this.#sideGroup() : group;
    const result = await exchangeBuckets(gradients.buckets, { group, hook, lossScale, overlap }, (onReady) =>
      this.#runPass(work, factor, passGroup, (index) => {
        gradients.addPending(index, factor);
        onReady(index);
      }),
    );
    const changed = this.#buffers.filter((_, index) => roll.changedBuffers[index]);
    if (changed.length > 0 && group && group.worldSize > 1)
      await broadcastBuffers(group, changed, roll.firstWithSamples);
    return [
      result,
      await this.update(
        gradients.all.filter((_, index) => roll.usedParameters[index]),
        lossScale,
      ),
    ];
  }

  /** A second group of all ranks, so that collectives inside the pass need not queue behind buckets. */
  async #sideGroup(): Promise<ProcessGroup | undefined> {
    const { group } = this;
    if (!group || group.worldSize === 1) return group;
    if (!this.#sideGroups.has(group)) this.#sideGroups.set(group, (await group.subgroup(range(group.worldSize)))!);
    return this.#sideGroups.get(group);
  }

  #emptyResult(inputs: readonly HostTensor[]): PassResult {
    const shapes = (this.#options.inputGradients ?? []).flatMap((position) =>
      inputs[position] ? [inputs[position].shape] : [],
    );
    return {
      loss: 0,
      outputs: [],
      inputGradients: shapes.map((shape) => ({ data: new Float32Array(sizeOf(shape)), shape })),
    };
  }
}
