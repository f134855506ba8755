import type { ProcessGroup } from "../../worker/process-group.js";
import { type Elements, sizeOf, toElements } from "../engine/graph/graph.js";
import type { DeferredRun } from "../engine/run/program.js";
import type { Storage } from "../engine/run/storage.js";
import type { Module } from "../nn/module.js";
import { isAllFinite } from "../nn/optimizers/kernels.js";
import type { BackwardPass } from "./backward-pass.js";
import type { StepMetadata } from "./step-metadata.js";

/** Gives every rank the root's values of these buffers, in one call. Float64 holds both of their types exactly. */
async function broadcastBuffers(group: ProcessGroup, buffers: readonly Storage[], root: number): Promise<void> {
  const packed = new Float64Array(buffers.reduce((sum, { shape }) => sum + sizeOf(shape), 0));
  let end = 0;
  const parts = buffers.map(({ shape }) => {
    end += sizeOf(shape);
    return packed.subarray(end - sizeOf(shape), end);
  });
  if (group.rank === root) {
    for (const [index, buffer] of buffers.entries()) parts[index]!.set((await buffer.read()) as Float32Array);
  }
  await group.broadcast(packed, { root });
  if (group.rank === root) return;
  for (const [index, buffer] of buffers.entries()) buffer.write(toElements(parts[index]!, buffer.dtype));
}

/** -Infinity is let through, since masks and logarithms hold it on purpose. */
function isSpoiled(before: Elements, after: Elements): boolean {
  if (!(after instanceof Float32Array) || isAllFinite(after)) return false;
  return after.some((value, at) => !(value < Number.POSITIVE_INFINITY) && !Object.is(value, before[at]));
}

/**
 * The buffers that the passes of one step change. They end up equal on all ranks, or as they were if the step is
 * skipped. A foreign one is outside the trainer's model, as a discriminator's is when the generator is trained.
 */
export class BufferChanges {
  /** False once a pass of this step may have put NaN or an infinity in a buffer. */
  areFinite = true;
  /** The model's, with their names. */
  readonly #own: Map<Storage, string>;
  /** Those that may now differ between ranks. */
  readonly #changed = new Set<Storage>();
  readonly #originals = new Map<Storage, Elements>();
  #lastRun: DeferredRun | undefined;

  constructor(model: Module) {
    this.#own = new Map(model.namedBuffers().map(([name, { storage }]) => [storage, name]));
  }

  /** What this step has changed so far, together with what `pass` would. */
  describe(
    pass: BackwardPass | undefined,
  ): Pick<StepMetadata, "assignsBuffers" | "changedBuffers" | "changesForeignBuffers"> {
    const changed = pass?.localBuffers.length ? new Set([...this.#changed, ...pass.localBuffers]) : this.#changed;
    return {
      assignsBuffers: this.#originals.size > 0 || Boolean(pass?.assignedBuffers.length),
      changedBuffers: [...this.#own.keys()].map((buffer) => changed.has(buffer)),
      changesForeignBuffers: [...changed].some((buffer) => !this.#own.has(buffer)),
    };
  }

  /** Notes the buffers that a pass changes, on this rank or on others. */
  expect({ localBuffers }: BackwardPass): void {
    for (const buffer of localBuffers) this.#changed.add(buffer);
  }

  /** Holds back a pass's changes until it is known whether they stand. */
  hold(run: DeferredRun, areFinite: boolean): void {
    this.#lastRun = run;
    this.areFinite &&= areFinite;
  }

  /** Applies what is held, but keeps the means to undo it. */
  async applyForNow({ assignedBuffers }: BackwardPass): Promise<void> {
    for (const buffer of assignedBuffers) {
      if (!this.#originals.has(buffer)) this.#originals.set(buffer, (await buffer.read()).slice());
    }
    this.#commitLastRun();
  }

  /** Names a buffer into which this step has put NaN or Infinity on this rank. */
  async findSpoiled(): Promise<string | undefined> {
    if (this.areFinite) return undefined;
    for (const [buffer, original] of this.#originals) {
      if (!isSpoiled(original, await buffer.read())) continue;
      return this.#own.has(buffer) ? `the buffer ${this.#own.get(buffer)}` : "a buffer outside the trainer's model";
    }
    return undefined;
  }

  /** Makes the changes final, and copies those that can differ from the lowest rank that had samples. */
  async keep(group: ProcessGroup | undefined, metadata: StepMetadata | undefined): Promise<void> {
    this.#commitLastRun();
    if (!metadata || !group || group.worldSize === 1) return;
    const own = [...this.#own.keys()].filter((_, index) => metadata.changedBuffers[index]);
    const foreign = metadata.changesForeignBuffers ? [...this.#changed].filter((each) => !this.#own.has(each)) : [];
    if (own.length > 0 || metadata.changesForeignBuffers) {
      await broadcastBuffers(group, [...own, ...foreign], metadata.firstWithSamples);
    }
  }

  undo(): void {
    for (const [buffer, original] of this.#originals) buffer.write(original);
  }

  /** Ends the step. Changes that are still held are dropped. */
  clear(): void {
    this.#lastRun?.discard();
    this.#lastRun = undefined;
    this.#changed.clear();
    this.#originals.clear();
    this.areFinite = true;
  }

  #commitLastRun(): void {
    this.#lastRun?.commit();
    this.#lastRun = undefined;
  }
}
