import type { ProcessGroup } from "../../worker/process-group.js";
import type { ElementRange } from "../../worker/state/stateful.js";
import { range } from "../engine/graph/graph.js";
import type { View } from "../engine/graph/view.js";
import { allocateLarge } from "../engine/run/memory.js";
import { span } from "../engine/run/profile.js";
import type { Output } from "../engine/schedule/layout.js";
import type { Trace } from "../engine/tensor/trace.js";
import type { Parameter } from "../engine/tensor/variable.js";
import { isAllFinite, kernels } from "../nn/optimizers/kernels.js";
import type { BucketParameter } from "./hooks/hook.js";
import { allSettled } from "./replicas.js";
import type { GradientStore, NamedParameters, PendingPass, SampleTotals } from "./strategy.js";
import type { Training } from "./training.js";

const MIB = 2 ** 20;
const FIRST_BUCKET_BYTES = MIB;
const BUCKET_BYTES = 25 * MIB;

interface Bucket {
  values: Float32Array;
  /** Each parameter's part of `values`. */
  members: Map<Parameter, Float32Array>;
  /** The members, as hooks see them. */
  parameters: BucketParameter[];
  /** The sum over the accumulated samples. */
  accumulated?: Float32Array;
}

export function allocateFloats(length: number): Float32Array {
  return allocateLarge({ shape: [length], dtype: "float32" }) as Float32Array;
}

function createBucket(named: NamedParameters): Bucket {
  const values = allocateFloats(named.reduce((sum, [, { size }]) => sum + size, 0));
  const bucket: Bucket = { values, members: new Map(), parameters: [] };
  let offset = 0;
  for (const [name, parameter] of named) {
    bucket.members.set(parameter, values.subarray(offset, offset + parameter.size));
    bucket.parameters.push({ name, shape: parameter.shape, offset });
    offset += parameter.size;
  }
  return bucket;
}

/** The last layers come first, as their gradients do. As in PyTorch, a bucket closes once it has reached its cap. */
function packBuckets(named: NamedParameters, bucketBytes: number | undefined): Bucket[] {
  const lists: NamedParameters[number][][] = [];
  let room = 0;
  for (const entry of named.toReversed()) {
    if (room <= 0) {
      room = bucketBytes ?? (lists.length === 0 ? FIRST_BUCKET_BYTES : BUCKET_BYTES);
      lists.push([]);
    }
    lists.at(-1)!.push(entry);
    room -= 4 * entry[1].size;
  }
  return lists.map(createBucket);
}

/** Whole gradients on every rank, all-reduced in buckets while the backward pass goes on. */
export class BucketedGradients implements GradientStore {
  readonly isCollective = false;
  wasFinite = true;
  readonly #training: Training;
  readonly #rangeOf: ((parameter: Parameter) => ElementRange) | undefined;
  readonly #sideGroups = new WeakMap<ProcessGroup, ProcessGroup>();
  #layout: { trained: NamedParameters; buckets: Bucket[]; members: Map<Parameter, Float32Array> } | undefined;
  #accumulatedSamples = 0;

  /** `rangeOf` tells which elements this rank updates, if not all. */
  constructor(training: Training, rangeOf?: (parameter: Parameter) => ElementRange) {
    this.#training = training;
    this.#rangeOf = rangeOf;
  }

  plan(_: Trace, gradients: ReadonlyMap<Parameter, View>): { milestones: Output[][] } {
    const outputsOf = ({ members }: Bucket): Output[] =>
      [...members].flatMap(([parameter, target]) =>
        gradients.has(parameter) ? { view: gradients.get(parameter)!, target } : [],
      );
    return { milestones: this.#buckets().map(outputsOf) };
  }

  async accumulate(pass: PendingPass | undefined, totals: SampleTotals | undefined): Promise<void> {
    // Gradients cross ranks inside a pass that communicates, so there each rank's loss must already have its weight.
    const samples = totals?.samples ?? pass?.samples ?? 0;
    await this.#fill(pass, (pass?.samples ?? 0) / samples, this.#training.group);
    if (!pass?.samples) return;
    for (const bucket of this.#buckets()) {
      bucket.accumulated ??= allocateFloats(bucket.values.length);
      kernels().blend(bucket.accumulated, this.#accumulatedSamples > 0 ? 1 : 0, bucket.values, samples);
    }
    this.#accumulatedSamples += pass.samples;
  }

  async reduce(pass: PendingPass | undefined, { samples, accumulated }: SampleTotals): Promise<void> {
    const { group, options } = this.#training;
    const { hook, overlap: mayOverlap = true } = options;
    const buckets = this.#buckets();
    const overlap = mayOverlap && buckets.length > 1 && (hook?.overlaps ?? !hook);
    // Every sample weighs the same. Hooks take a mean over ranks, where we would take a sum.
    const perSample = (hook ? group!.worldSize : 1) / (samples + accumulated);
    const passGroup = overlap && pass?.communicates ? await this.#sideGroup() : group;

    const started: Promise<void>[] = [];
    const onBucketReady = (index: number): void => {
      const { values, accumulated } = buckets[index]!;
      if (this.#accumulatedSamples > 0) kernels().blend(values, 1, accumulated!, perSample);
      this.wasFinite &&= !group || group.worldSize === 1 || isAllFinite(values);
      if (!overlap) return;
      started.push(this.#reduceBucket(index));
      // Its failure is thrown below, but may come while the backward pass is still running.
      started.at(-1)!.catch(() => {});
    };
    try {
      await this.#fill(pass, (pass?.samples ?? 0) * perSample, passGroup, onBucketReady);
    } catch (error) {
      await Promise.allSettled(started);
      throw error;
    }
    await allSettled(started);
    for (let index = started.length; index < buckets.length; index++) await this.#reduceBucket(index);
  }

  /** Leaves the mean over this rank's accumulated samples in the buckets, without the loss scale. */
  averageLocally(): void {
    const factor = 1 / (this.#accumulatedSamples * this.#training.lossScale);
    for (const { values, accumulated } of this.#buckets()) {
      if (this.#accumulatedSamples > 0) kernels().blend(values, 0, accumulated!, factor);
      else values.fill(0);
    }
  }

  wholeGradientOf(parameter: Parameter): Float32Array {
    this.#buckets();
    return this.#layout!.members.get(parameter)!;
  }

  gradientOf(parameter: Parameter): Float32Array {
    const [whole, part] = [this.wholeGradientOf(parameter), this.#rangeOf?.(parameter)];
    return part ? whole.subarray(part.start, part.end) : whole;
  }

  arrays(): Float32Array[] {
    return this.#buckets().map(({ values }) => values);
  }

  async total(localSum: number): Promise<number> {
    return localSum;
  }

  clear(): void {
    this.#accumulatedSamples = 0;
    this.wasFinite = true;
  }

  plannedBytes(): number {
    const copies = this.#layout?.buckets[0]?.accumulated ? 2 : 1;
    return copies * this.#training.trained.reduce((sum, [, { size }]) => sum + 4 * size, 0);
  }

  /** Laid out anew if parameters have been frozen or thawed. */
  #buckets(): Bucket[] {
    const { trained, options } = this.#training;
    if (this.#layout?.trained !== trained) {
      const buckets = packBuckets(trained, options.bucketBytes);
      this.#layout = { trained, buckets, members: new Map(buckets.flatMap(({ members }) => [...members])) };
    }
    return this.#layout.buckets;
  }

  /** Fills the buckets with the gradients of `factor` times the loss, or with zeros if this rank has no samples. */
  async #fill(
    pass: PendingPass | undefined,
    factor: number,
    group: ProcessGroup | undefined,
    onBucketReady?: (index: number) => void,
  ): Promise<void> {
    const buckets = this.#buckets();
    if (pass?.samples) {
      for (const [parameter, values] of this.#layout!.members) if (!pass.used.has(parameter)) values.fill(0);
      return pass.run(factor, group, onBucketReady);
    }
    await pass?.run(0, group);
    for (const [index, { values }] of buckets.entries()) {
      values.fill(0);
      onBucketReady?.(index);
    }
  }

  async #reduceBucket(index: number): Promise<void> {
    const { group, hasPeers, options, lossScale } = this.#training;
    if (!group || !(hasPeers || options.hook)) return;
    const buckets = this.#buckets();
    const { values, parameters } = buckets[index]!;
    const bucket = { index, isLast: index === buckets.length - 1, values, parameters, lossScale };
    return span(`allReduce bucket ${index}`, "collectives", () =>
      options.hook ? options.hook.reduce(bucket, group) : group.allReduce(values),
    );
  }

  /** A second group of all ranks, so that collectives inside the pass need not queue behind buckets. */
  async #sideGroup(): Promise<ProcessGroup | undefined> {
    const { group } = this.#training;
    if (!group || group.worldSize === 1) return group;
    if (!this.#sideGroups.has(group)) this.#sideGroups.set(group, (await group.subgroup(range(group.worldSize)))!);
    return this.#sideGroups.get(group);
  }
}
