import { checkNoMoreArguments, checkOptionNames, wholeNumber } from "../../../common/arguments.js";
import { Random } from "../../../worker/data/random.js";
import type { ProcessGroup } from "../../../worker/process-group.js";
import type { HostTensor, StateDict, Stateful } from "../../../worker/state/stateful.js";
import type { GradientBucket, GradientHook } from "./hook.js";
import { addProduct, multiply, multiplyTransposed, orthonormalise } from "./low-rank.js";
import { type BucketLayout, type CompressedSpan, layOutBucket } from "./power-sgd-layout.js";
import { WIRE_TYPES, Wire, type WireType } from "./wire.js";

export interface PowerSgdOptions {
  /** The rank of the approximation. Default: 1. */
  rank?: number;
  /** How many steps are averaged without compression first. Default: 1000. */
  startStep?: number;
  /** A gradient is compressed only if that shrinks it by more than this factor. Default: 2. */
  minCompressionRate?: number;
  /** Add what compression lost to the next step's gradient. Default: true. */
  errorFeedback?: boolean;
  /** Start each step's search from the last one's result. Default: true. */
  warmStart?: boolean;
  /** Compress each bucket as one square matrix: fewer bytes, less accuracy. Default: false. */
  batched?: boolean;
  /** The type in which everything is sent. Default: `float32`. */
  dtype?: WireType;
  /** Must be the same on every rank. Default: 0. */
  seed?: number;
}

const NAMES = [
  "rank",
  "startStep",
  "minCompressionRate",
  "errorFeedback",
  "warmStart",
  "batched",
  "dtype",
  "seed",
] as const;

/** Sends each gradient matrix M as two thin factors, with M ≈ PQᵀ (Vogels, Karimireddy and Jaggi, 2019). */
export function powerSgdHook(options: PowerSgdOptions = {}, ...extra: never[]): GradientHook & Stateful<ProcessGroup> {
  checkNoMoreArguments("powerSgdHook(options)", extra);
  checkOptionNames("PowerSGD", options, NAMES);
  const { rank = 1, startStep = 1000, minCompressionRate = 2, dtype = "float32", seed = 0 } = options;
  const { errorFeedback = true, warmStart = true, batched = false } = options;
  wholeNumber("PowerSGD's rank", rank, 1);
  wholeNumber("PowerSGD's startStep", startStep, 0);
  if (!(minCompressionRate >= 0)) throw new RangeError("PowerSGD's minCompressionRate must be a number of at least 0");
  if (!WIRE_TYPES.includes(dtype)) throw new TypeError(`PowerSGD's dtype must be one of ${WIRE_TYPES.join(", ")}`);
  return new PowerSgd({ rank, startStep, minCompressionRate, errorFeedback, warmStart, batched, dtype, seed });
}

const RESIDUAL = "residual.";
const LAST_Q = "q.";

class PowerSgd implements GradientHook, Stateful<ProcessGroup> {
  readonly #options: Required<PowerSgdOptions>;
  readonly #wire: Wire;
  readonly #layouts = new WeakMap<GradientBucket["parameters"], BucketLayout>();
  #memory = new Map<string, HostTensor & { data: Float32Array }>();
  #step = 0;
  #group: ProcessGroup | undefined;

  constructor(options: Required<PowerSgdOptions>) {
    this.#options = options;
    this.#wire = new Wire(options.dtype);
  }

  async reduce(bucket: GradientBucket, group: ProcessGroup): Promise<void> {
    this.#group = group;
    if (this.#step < this.#options.startStep) await this.#wire.average(bucket.values, group);
    else await this.#compress(bucket, group);
    if (bucket.isLast) this.#step++;
  }

  setGroup(group: ProcessGroup): void {
    this.#group = group;
  }

  /** The output depends only on the mean of the ranks' residuals, so each may as well hold that. */
  async consolidate(): Promise<void> {
    const names = [...this.#memory.keys()].filter((name) => name.startsWith(RESIDUAL)).sort();
    for (const name of names) await this.#group?.allReduce(this.#memory.get(name)!.data, { op: "avg" });
  }

  stateDict(): StateDict {
    return { tensors: Object.fromEntries(this.#memory), values: { step: this.#step } };
  }

  loadStateDict({ tensors, values }: StateDict): void {
    this.#step = wholeNumber("the saved PowerSGD step", values.step, 0);
    this.#memory = new Map();
    for (const [name, { data, shape }] of Object.entries(tensors)) {
      if (data instanceof Float32Array) this.#memory.set(name, { data: data.slice(), shape });
    }
  }

  async #compress(bucket: GradientBucket, group: ProcessGroup): Promise<void> {
    const { values, parameters, lossScale } = bucket;
    if (!this.#layouts.has(parameters)) this.#layouts.set(parameters, layOutBucket(bucket, this.#options));
    const { compressed, exact, firstMessage, secondMessage } = this.#layouts.get(parameters)!;

    for (const { offset, length, copy } of exact) copy.set(values.subarray(offset, offset + length));
    for (const span of compressed) {
      this.#fillMatrix(span, bucket);
      this.#chooseQ(span);
      multiply(span.matrix, span.q, span.p);
    }
    await this.#wire.average(firstMessage, group);
    for (const { offset, copy } of exact) values.set(copy, offset);
    if (compressed.length === 0) return;

    for (const { matrix, p, q } of compressed) {
      orthonormalise(p);
      multiplyTransposed(matrix, p, q);
      // Taking off this rank's own Q, not the mean one, leaves the same mean residual. But no rank's share of it grows
      // large against the others', which would upset training when that rank is lost.
      if (this.#options.errorFeedback) addProduct(matrix, p, q, -1);
    }
    await this.#wire.average(secondMessage, group);

    const hasOverflowed = !firstMessage.every(Number.isFinite) || !secondMessage.every(Number.isFinite);
    for (const span of compressed) {
      if (!hasOverflowed) this.#remember(span, lossScale);
      addProduct(span.matrix.fill(0), span.p, span.q, 1);
      values.set(span.matrix.subarray(0, span.length), span.offset);
    }
  }

  #fillMatrix({ name, offset, length, rows, columns, matrix }: CompressedSpan, bucket: GradientBucket): void {
    matrix.fill(0, length).set(bucket.values.subarray(offset, offset + length));
    if (!this.#options.errorFeedback) return;
    const residual = this.#recall(RESIDUAL + name, [rows, columns]);
    const { lossScale } = bucket;
    for (let i = 0; i < matrix.length; i++) matrix[i]! += lossScale * residual[i]!;
  }

  #chooseQ({ name, rank, columns, q }: CompressedSpan): void {
    const last = this.#options.warmStart ? this.#recall(LAST_Q + name, [rank, columns]) : undefined;
    for (const [k, vector] of q.entries()) {
      const start = last?.subarray(k * columns, (k + 1) * columns);
      // After a gradient of zeros the vector is zero too, and would stay so for ever.
      if (start?.some((value) => value !== 0)) {
        vector.set(start);
        continue;
      }
      const random = new Random(this.#options.seed, this.#step, name, k);
      for (let i = 0; i < columns; i++) vector[i] = random.normal();
    }
    orthonormalise(q);
  }

  /** Residuals are kept without the loss scale, which may change before they are used. */
  #remember({ name, rank, rows, columns, matrix, q }: CompressedSpan, lossScale: number): void {
    if (this.#options.warmStart) {
      const last = this.#recall(LAST_Q + name, [rank, columns]);
      for (const [k, vector] of q.entries()) last.set(vector, k * columns);
    }
    if (this.#options.errorFeedback) {
      const residual = this.#recall(RESIDUAL + name, [rows, columns]);
      const unscale = 1 / lossScale;
      for (let i = 0; i < matrix.length; i++) residual[i] = unscale * matrix[i]!;
    }
  }

  /** Starts from zeros, also when a checkpoint was made with another rank or bucket size. */
  #recall(name: string, shape: [number, number]): Float32Array {
    const known = this.#memory.get(name);
    if (known?.shape[0] === shape[0] && known.shape[1] === shape[1]) return known.data;
    const data = new Float32Array(shape[0] * shape[1]);
    this.#memory.set(name, { data, shape });
    return data;
  }
}
