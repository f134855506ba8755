import type { HostTensor } from "../../worker/state/stateful.js";
import { sizeOf } from "../engine/graph/graph.js";
import type { Parameter } from "../engine/tensor/variable.js";
import type { PassResult } from "./backward-pass.js";
import { BufferChanges } from "./buffers.js";
import type { StepResult } from "./options.js";
import { NO_WORK, type Passes, type Work } from "./passes.js";
import { type Fault, SkippedSteps } from "./skipped-steps.js";
import { exchangeMetadata, type Intent, type StepMetadata } from "./step-metadata.js";
import type { NamedParameters, PendingPass, Strategy } from "./strategy.js";
import type { Training } from "./training.js";
import { Updater } from "./update.js";

const READING_HINT =
  " (to evaluate or gather a sharded model, the other ranks must do the same, or be in step(), accumulate() or " +
  "join(); under runElastic, do it inside the body)";

/** One rank's side of the protocol of a training step. */
export class Stepper {
  readonly #training: Training;
  readonly #strategy: Strategy;
  readonly #passes: Passes;
  readonly #updater: Updater;
  readonly #buffers: BufferChanges;
  readonly #skippedSteps: SkippedSteps;
  #accumulatedSamples = 0;
  readonly #accumulatedParameters = new Set<Parameter>();

  constructor(training: Training, strategy: Strategy, passes: Passes) {
    this.#training = training;
    this.#strategy = strategy;
    this.#passes = passes;
    this.#updater = new Updater(training, strategy);
    this.#buffers = new BufferChanges(training.model);
    this.#skippedSteps = new SkippedSteps(training);
  }

  async step(inputs: readonly HostTensor[]): Promise<StepResult> {
    const work = await this.#passes.prepare(inputs, this.#training.hasPeers || this.#accumulatedSamples > 0);
    const { result, updated } = await this.#step(work, await this.#waitForTurn("step", work));
    return { ...(result ?? this.#emptyResult(inputs)), updated };
  }

  async accumulate(inputs: readonly HostTensor[]): Promise<StepResult> {
    const work = await this.#passes.prepare(inputs, true);
    // Accumulating needs no other rank, unless the pass itself does. Only compiling it can tell.
    const needsPeers = this.#strategy.gradients.isCollective || (await this.#passes.orDummy(work)).pass!.communicates;
    const result = await this.#accumulate(work, needsPeers ? await this.#waitForTurn("accumulate", work) : undefined);
    this.#training.accumulatedBatches++;
    return { ...(result ?? this.#emptyResult(inputs)), updated: false };
  }

  /** Follows the other ranks' steps, and applies what is left of the accumulated gradients once all have joined. */
  async join(): Promise<void> {
    let metadata: StepMetadata;
    do {
      this.#training.refreshTrained();
      metadata = await this.#waitForTurn("join", NO_WORK);
      await this.#step(NO_WORK, metadata);
    } while (metadata.intent !== "join");
  }

  /** Runs `body`, which fetches shards in these calls, once every other rank is reading too or is ready to serve. */
  async read<T>(hostCallNames: readonly string[], body: () => Promise<T>): Promise<T> {
    await this.#waitForTurn("read", NO_WORK).catch((error) => {
      // It stays the same error, since runElastic goes by its class. An abort's has a message that cannot be set.
      if (error instanceof Error && !error.message.endsWith(READING_HINT)) {
        Reflect.set(error, "message", error.message + READING_HINT);
      }
      throw error;
    });
    return this.#together(() => this.#strategy.withTransfers!(hostCallNames, body));
  }

  /** Steps the optimizer with the gradients as they stand, unless they or the buffers are not finite. */
  async update(used: NamedParameters, lossScale: number, metadata?: StepMetadata): Promise<boolean> {
    const { group, hasPeers, options } = this.#training;
    const { gradients } = this.#strategy;
    try {
      const norm = await this.#updater.gradientNorm(lossScale);
      const isSound = Number.isFinite(norm);
      // The scaler must learn of an overflow in another rank's shard too.
      const isAccepted = options.scaler?.update([...gradients.arrays(), ...(isSound ? [] : [Float32Array.of(norm)])]);
      let fault: Fault | undefined;
      if (!isSound) fault = { kind: "gradients", isOwn: !gradients.wasFinite };
      else if (this.#updater.isTooLarge(norm)) fault = { kind: "norm", norm };
      else fault = await this.#checkBuffers(metadata);
      const updated = !fault && isAccepted !== false;
      if (updated) {
        await this.#buffers.keep(group, metadata);
        await this.#together(() => this.#updater.apply(used, lossScale, norm));
        this.#skippedSteps.noteUpdate();
      } else {
        this.#buffers.undo();
        if (fault) await this.#skippedSteps.noteSkip(fault, hasPeers && metadata !== undefined);
      }
      this.#training.steps++;
      return updated;
    } finally {
      this.clear();
    }
  }

  /** Forgets the step in progress. */
  clear(): void {
    this.#strategy.gradients.clear();
    this.#buffers.clear();
    this.#skippedSteps.clear();
    this.#accumulatedSamples = 0;
    this.#accumulatedParameters.clear();
    this.#training.accumulatedBatches = 0;
  }

  /** A batch norm's variance can overflow while the gradients stay finite. Every rank gets the same answer. */
  async #checkBuffers(metadata: StepMetadata | undefined): Promise<Fault | undefined> {
    const { group, hasPeers } = this.#training;
    const buffer = await this.#buffers.findSpoiled();
    if (!hasPeers) return buffer === undefined ? undefined : { kind: "buffer", buffer };
    if (metadata?.assignsBuffers) {
      const spoiled = Int32Array.of(Number(buffer !== undefined));
      await group!.allReduce(spoiled);
      return spoiled[0]! > 0 ? { kind: "buffer", buffer } : undefined;
    }
    // Ranks that reduce by hand cannot agree on skipping the step, but each has its own buffers.
    if (buffer !== undefined) {
      this.#buffers.undo();
      console.warn(`tsrun: rank ${group!.rank} keeps its buffers as they were, since ${buffer} got NaN or Infinity`);
    }
    return undefined;
  }

  /** Helps the ranks whose calls go first, until this rank's can go ahead. */
  async #waitForTurn(intent: Intent, work: Work): Promise<StepMetadata> {
    for (;;) {
      const metadata = await this.#exchangeMetadata(intent, work);
      if (metadata.intent === "accumulate" && metadata.someWouldStep && metadata.communicates) {
        throw new Error(
          `at step ${this.#training.steps} some ranks called step() and others accumulate(); with synchronised batch ` +
            "norm all must make the same calls, so give a rank that is short of data an empty batch",
        );
      }
      if (metadata.hasAveragedShards && metadata.hasPlainShards && metadata.intent !== "join") {
        throw new Error(
          "only some ranks have applied the moving average to their shards; all must call its apply() or stateDict() " +
            "together, and if they evaluate unequally, call trainer.join() before the body of apply() ends",
        );
      }
      if (metadata.intent === intent || metadata.intent === "step") return metadata;
      // A rank that has nothing to fetch only serves those that read.
      if (metadata.intent === "accumulate") await this.#accumulate(NO_WORK, metadata);
      else await this.#together(() => this.#strategy.withTransfers!([], async () => {}));
    }
  }

  #exchangeMetadata(intent: Intent, work: Work): Promise<StepMetadata> {
    const pass = work.samples > 0 ? work.pass : undefined;
    const isUsed = (parameter: Parameter): boolean =>
      this.#accumulatedParameters.has(parameter) || (pass?.used.has(parameter) ?? false);
    const { isAveraged = false } = this.#strategy.weights;
    return exchangeMetadata(this.#training.group, {
      intent,
      samples: work.samples,
      accumulated: this.#accumulatedSamples,
      communicates: pass?.communicates ?? false,
      lacksShapes: !this.#passes.knowsShapes,
      hasAveragedShards: isAveraged,
      hasPlainShards: !isAveraged,
      usedParameters: this.#training.optimized.map(([, parameter]) => isUsed(parameter)),
      ...this.#buffers.describe(pass),
    });
  }

  async #accumulate(own: Work, metadata: StepMetadata | undefined): Promise<PassResult | undefined> {
    const work = await this.#workToRun(own, metadata);
    const run = (): Promise<PassResult | undefined> =>
      this.#runPass(work, (pass) => this.#strategy.gradients.accumulate(pass, metadata));
    const result = await (metadata ? this.#together(run) : run());
    if (work.pass) await this.#buffers.applyForNow(work.pass);
    this.#accumulatedSamples += work.samples;
    if (work.samples > 0) for (const parameter of work.pass!.used) this.#accumulatedParameters.add(parameter);
    return result;
  }

  async #step(own: Work, metadata: StepMetadata): Promise<{ result?: PassResult; updated: boolean }> {
    if (metadata.samples + metadata.accumulated === 0) return { updated: false };
    const { lossScale, optimized } = this.#training;
    const work = await this.#workToRun(own, metadata);
    const result = await this.#together(() =>
      this.#runPass(work, (pass) => this.#strategy.gradients.reduce(pass, metadata)),
    );
    if (work.pass && !this.#buffers.areFinite) await this.#buffers.applyForNow(work.pass);
    const used = optimized.filter((_, index) => metadata.usedParameters[index]);
    return { result, updated: await this.update(used, lossScale, metadata) };
  }

  /** A rank without samples runs no pass, unless the others need it in their model's collectives. */
  async #workToRun(own: Work, metadata: StepMetadata | undefined): Promise<Work> {
    let work = own.samples > 0 ? own : NO_WORK;
    if (metadata?.communicates || metadata?.changesForeignBuffers) {
      if (metadata.lacksShapes) await this.#passes.shareShapes();
      work = await this.#passes.orDummy(own);
    }
    if (work.pass) this.#buffers.expect(work.pass);
    return work.samples > 0 || metadata?.communicates ? work : NO_WORK;
  }

  /** Hands the pass to `drive`, which runs it with the factor and the group that suit the gradients' store. */
  async #runPass(
    { samples, batch, pass }: Work,
    drive: (pass: PendingPass | undefined) => Promise<void>,
  ): Promise<PassResult | undefined> {
    let result: PassResult | undefined;
    await drive(
      pass && {
        samples,
        used: pass.used,
        communicates: pass.communicates,
        hostCallNames: pass.program.hostCallNames,
        run: async (factor, group, onBucketReady) => {
          const { stream, lossScale } = this.#training;
          const context = { batch: batch!.elements, isDummy: batch!.isDummy, stream, group };
          const outcome = await pass.run(context, factor * lossScale, onBucketReady);
          this.#buffers.hold(outcome.bufferChanges, outcome.areBuffersFinite);
          if (samples > 0) result = outcome.result;
        },
      },
    );
    if (result) this.#skippedSteps.notePass(result.loss, batch!.elements);
    return result;
  }

  /** If one rank fails in the middle of this, the others would wait for it, so the group is ended with its error. */
  async #together<T>(body: () => Promise<T>): Promise<T> {
    try {
      return await body();
    } catch (error) {
      if (this.#training.hasPeers) this.#training.group!.abort(error);
      throw error;
    }
  }

  #emptyResult(inputs: readonly HostTensor[]): PassResult {
    const shapes = (this.#training.options.inputGradients ?? []).flatMap((position) =>
      inputs[position] ? [inputs[position].shape] : [],
    );
    return {
      loss: 0,
      outputs: [],
      inputGradients: shapes.map((shape) => ({ data: new Float32Array(sizeOf(shape)), shape })),
    };
  }
}
