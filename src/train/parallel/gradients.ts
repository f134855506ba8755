import { packInOrder } from "../engine/schedule/pack.js";
import type { Parameter } from "../engine/tensor/variable.js";
import type { BucketParameter } from "./hooks/hook.js";

const MIB = 2 ** 20;
const FIRST_BUCKET_BYTES = MIB;
const BUCKET_BYTES = 25 * MIB;

export interface Gradient extends BucketParameter {
  parameter: Parameter;
  /** Its part of its bucket's values. */
  data: Float32Array;
}

export interface Bucket {
  values: Float32Array;
  members: Gradient[];
  /** The members, as hooks see them. */
  parameters: BucketParameter[];
}

function createBucket(named: readonly [string, Parameter][]): Bucket {
  const values = new Float32Array(named.reduce((sum, [, { size }]) => sum + size, 0));
  let end = 0;
  const members = named.map(([name, parameter]) => {
    const offset = end;
    end += parameter.size;
    return { name, shape: parameter.shape, offset, parameter, data: values.subarray(offset, end) };
  });
  return { values, members, parameters: members.map(({ name, shape, offset }) => ({ name, shape, offset })) };
}

/** The host's copy of the gradients, in buckets, and the sum of those that have been accumulated for later. */
export class Gradients {
  /** The last layers come first, as their gradients do. */
  readonly buckets: Bucket[];
  readonly all: Gradient[];
  /** How many samples are in the accumulated sum, and which parameters they used. */
  pendingSamples = 0;
  readonly pendingParameters = new Set<Parameter>();
  #sums: Float32Array[] | undefined;

  constructor(named: readonly [string, Parameter][], bucketBytes?: number) {
    const capOf = (index: number): number => bucketBytes ?? (index === 0 ? FIRST_BUCKET_BYTES : BUCKET_BYTES);
    this.buckets = packInOrder(named.toReversed(), ([, { size }]) => size * 4, capOf).map(createBucket);
    this.all = this.buckets.flatMap((bucket) => bucket.members);
  }

  /** Adds the buckets, which hold a sum over `samples`, to what is pending. */
  accumulate(samples: number, used: Iterable<Parameter>): void {
    this.#sums ??= this.buckets.map(({ values }) => new Float32Array(values.length));
    for (const [index, { values }] of this.buckets.entries()) {
      if (this.pendingSamples === 0) this.#sums[index]!.set(values);
      else addScaled(this.#sums[index]!, values, 1);
    }
    this.pendingSamples += samples;
    for (const parameter of used) this.pendingParameters.add(parameter);
  }

  addPending(index: number, factor: number): void {
    if (this.pendingSamples > 0) addScaled(this.buckets[index]!.values, this.#sums![index]!, factor);
  }

  dropPending(): void {
    this.pendingSamples = 0;
    this.pendingParameters.clear();
  }
}

function addScaled(target: Float32Array, source: Float32Array, factor: number): void {
  for (let index = 0; index < target.length; index++) target[index]! += source[index]! * factor;
}
