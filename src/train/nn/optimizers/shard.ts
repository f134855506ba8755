// Weights and optimizer state of which a rank may hold only a part. The trainer decides which part.
import type { ElementRange, HostTensor, ShardedStateDict, StateDict } from "../../../worker/state/stateful.js";
import { copyElements, isShard, lazyReader } from "../../../worker/state/tensors.js";
import { type Shape, sizeOf } from "../../engine/graph/graph.js";
import { type Initializer, Storage, zeros } from "../../engine/run/storage.js";
import type { Variable } from "../../engine/tensor/variable.js";

/** @internal Gives the whole tensors of which these are this rank's shards, with the help of the other ranks. */
export type Gather = (shards: readonly Shard[]) => Promise<Map<Shard, Float32Array>>;

const NO_WHOLE_PARAMETER =
  'this parameter is spread over the ranks by a trainer with shard: "parameters", so only that trainer can compute ' +
  "with it; evaluate with trainer.compile(fn), and get the numbers from model.stateDict()";

function lost(): never {
  throw new Error(
    "this rank's shards belong to a group of another size or order; after setGroup(), load a saved state into the " +
      "trainer, or let runElastic do both",
  );
}

/** @internal This rank's elements of a float32 tensor: all of them, until it is given a range. */
export class Shard {
  /** Set once the tensor is spread over the ranks. */
  gather: Gather | undefined;
  #range: ElementRange;
  #storage: Storage;
  #source: Initializer | undefined = zeros;

  constructor(readonly shape: Shape) {
    this.#range = { start: 0, end: sizeOf(shape) };
    this.#storage = new Storage({ shape, dtype: "float32" });
  }

  get range(): ElementRange {
    return this.#range;
  }

  /** Gives the first values of any part of the tensor. It is kept until training has used or replaced them. */
  get source(): Initializer | undefined {
    return this.#source;
  }

  /** Whether it is still the zeros that it was made with. */
  get isZero(): boolean {
    return this.#source === zeros;
  }

  /** The storage, for training. */
  use(): Storage {
    this.#source = undefined;
    return this.#storage;
  }

  /** The elements, to be read or changed in place. */
  values(): Float32Array {
    return this.use().host() as Float32Array;
  }

  /** The elements, for reading only. */
  read(): Float32Array | Promise<Float32Array> {
    return this.#storage.read() as Float32Array | Promise<Float32Array>;
  }

  /** If this rank does not have the elements of the new range, they must be loaded before they are used. */
  setRange(range: ElementRange): void {
    const [{ start, end }, old] = [this.#range, this.#storage];
    if (range.start === start && range.end === end) return;
    const isCovered = range.start >= start && range.end <= end;
    const source: Initializer = this.#source ?? (isCovered ? (target, at) => old.readRange(target, at - start) : lost);
    this.#range = range;
    this.#storage = new Storage({ shape: [range.end - range.start], dtype: "float32" });
    this.#fillFrom(source);
  }

  reset(source: Initializer = zeros): void {
    this.#source = source;
    this.#fillFrom(source);
  }

  /** An array of zeros for the new elements. */
  overwrite(): Float32Array {
    this.#storage.reset();
    return this.#storage.host() as Float32Array;
  }

  load(saved: HostTensor): void {
    // A trainer that has no group yet does not know which part it will need.
    const isUnplaced = this.gather && this.#range.end - this.#range.start === sizeOf(this.shape);
    const reader = isUnplaced ? lazyReader(saved) : undefined;
    if (reader) this.#fillFrom(reader as Initializer);
    else copyElements(saved, this.overwrite(), this.#range.start);
    this.#source = reader as Initializer | undefined;
  }

  #fillFrom(source: Initializer): void {
    const { start, end } = this.#range;
    if (source === zeros || start === end) this.#storage.reset();
    else this.#storage.reset((target, at) => source(target, start + at));
  }
}

const parameterShards = new WeakMap<Variable, ParameterShard>();

/** @internal Stands in for a parameter's own storage, which keeps only what was written to it since the last step. */
export class ParameterShard extends Shard {
  /** Until the ranks have been given rank 0's weights, whole values stay with the parameter. */
  isSynchronised = false;
  /** Whether it holds a moving average for now. The trainer refuses to gather such shards together with others. */
  isAveraged = false;

  constructor(readonly parameter: Variable) {
    super(parameter.shape);
    parameterShards.set(parameter, this);
  }

  static of(variable: Variable): ParameterShard | undefined {
    return parameterShards.get(variable);
  }

  /** Takes over the parameter's own values, if it has any. */
  takeOver(): this {
    const { storage } = this.parameter;
    if (!storage.initializer && !storage.isAllocated) return this;
    const copyOf = (whole: Float32Array): Initializer => {
      return (target, start) => (target as Float32Array).set(whole.subarray(start, start + target.length));
    };
    this.reset(storage.initializer ?? copyOf(storage.host() as Float32Array));
    storage.release(NO_WHOLE_PARAMETER);
    return this;
  }

  override use(): Storage {
    this.takeOver();
    return super.use();
  }

  override load(saved: HostTensor): void {
    if (this.isSynchronised || isShard(saved)) {
      this.parameter.storage.release(NO_WHOLE_PARAMETER);
      super.load(saved);
    } else {
      this.parameter.load(saved);
    }
  }
}

/** @internal The tensors of a model or an optimizer, by name. */
export type NamedState = ReadonlyMap<string, Variable | Shard>;

function shardOf(member: Variable | Shard): Shard | undefined {
  return member instanceof Shard ? member : ParameterShard.of(member)?.takeOver();
}

/** @internal What this rank holds, without talking to the others. */
export async function localTensors(members: NamedState): Promise<ShardedStateDict["tensors"]> {
  const tensors: ShardedStateDict["tensors"] = {};
  for (const [name, member] of members) {
    const shard = shardOf(member);
    const reading = shard ? shard.read() : (member as Variable).storage.read();
    const [data, shape] = [(reading instanceof Promise ? await reading : reading) as Float32Array, member.shape];
    tensors[name] = shard?.gather ? { data, shape, start: shard.range.start } : { data, shape };
  }
  return tensors;
}

/** @internal Whole tensors. Those that are spread over the ranks are gathered. */
export async function wholeTensors(members: NamedState): Promise<StateDict["tensors"]> {
  const spread = new Map<string, Shard>();
  for (const [name, member] of members) {
    const shard = shardOf(member);
    if (shard?.gather) spread.set(name, shard);
  }
  if (spread.size === 0) return localTensors(members);
  const gathered = new Map<Shard, Float32Array>();
  for (const gather of new Set(Array.from(spread.values(), (shard) => shard.gather!))) {
    for (const [shard, data] of await gather([...spread.values()])) gathered.set(shard, data);
  }
  const others = await localTensors(new Map([...members].filter(([name]) => !spread.has(name))));
  return Object.fromEntries(
    Array.from(members, ([name, { shape }]) => [
      name,
      others[name] ?? { data: gathered.get(spread.get(name)!)!, shape },
    ]),
  );
}

/** @internal The elements that this rank holds, or undefined if every rank holds all of them. */
export function localRange(member: Variable | Shard | undefined): ElementRange | undefined {
  const shard = !member || member instanceof Shard ? member : ParameterShard.of(member);
  return shard?.gather ? shard.range : undefined;
}
