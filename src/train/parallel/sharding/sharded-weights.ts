import type { ProcessGroup } from "../../../worker/process-group.js";
import type { Prefetched } from "../../engine/schedule/transfers.js";
import type { Trace } from "../../engine/tensor/trace.js";
import type { Parameter } from "../../engine/tensor/variable.js";
import { ParameterShard } from "../../nn/optimizers/shard.js";
import type { WeightStore } from "../strategy.js";
import { type Block, paddedLength } from "./blocks.js";
import type { TransferSchedule } from "./schedule.js";
import type { GatheredType, ShardGroup } from "./shard-group.js";

/** Rank 0's first weights pass through an array of this many elements. */
const WINDOW = 2 ** 20;

export const gatherName = ({ index }: Block, what: string): string => `allGather block ${index} (${what})`;

/** The type in which each storage is read: a half type if it is only ever rounded to that. */
function readTypes(trace: Trace): Map<unknown, GatheredType> {
  const types = new Map<unknown, GatheredType>();
  for (const { op, inputs, outputs } of trace.graph.nodes) {
    const dtype = op === "Cast" ? outputs[0]!.dtype : undefined;
    const type = dtype === "float16" || dtype === "bfloat16" ? dtype : "float32";
    for (const input of inputs) {
      const source = trace.sources.get(input);
      if (source !== undefined) types.set(source, (types.get(source) ?? type) === type ? type : "float32");
    }
  }
  return types;
}

/** Each rank keeps only its part of the weights. A program gathers a block just before it uses it. */
export class ShardedWeights implements WeightStore {
  readonly #shards = new Map<Parameter, ParameterShard>();
  readonly #group: ShardGroup;
  readonly #schedule: TransferSchedule;

  constructor(group: ShardGroup, schedule: TransferSchedule) {
    this.#group = group;
    this.#schedule = schedule;
    for (const block of group.blocks) {
      for (const { parameter } of block.members) this.#shards.set(parameter, new ParameterShard(parameter));
      for (const dtype of ["float32", "float16", "bfloat16"] as const) {
        schedule.offer(gatherName(block, dtype), () => {
          const scratch = group.scratch(block);
          return this.#gather(block, dtype === "float32" ? scratch : new Uint16Array(scratch.buffer), dtype);
        });
      }
    }
  }

  get isAveraged(): boolean {
    return [...this.#shards.values()].some(({ isAveraged }) => isAveraged);
  }

  /** Rank 0 draws or reads the weights that it can give whole, a window at a time. Loaded shards stay as they are. */
  async synchronize(group: ProcessGroup | undefined): Promise<void> {
    const shards = [...this.#shards.values()].map((shard) => shard.takeOver());
    if (group && group.worldSize > 1) {
      const hasSource = await group.broadcastObject(shards.map(({ source }) => source !== undefined));
      const buffer = new Float32Array(WINDOW);
      for (const shard of shards.filter((_, index) => hasSource[index])) await scatter(group, shard, buffer);
    }
    for (const shard of shards) shard.isSynchronised = true;
  }

  prefetched(trace: Trace): Prefetched[] {
    const types = readTypes(trace);
    return this.#group.blocks.map((block) => {
      const members = block.members.map(({ parameter: { storage }, offset }) => ({ storage, offset }));
      const [first, ...others] = new Set(members.flatMap(({ storage }) => types.get(storage) ?? []));
      const dtype = first && others.length === 0 ? first : "float32";
      const name = gatherName(block, dtype);
      const fill: Prefetched["fill"] = (flat) =>
        this.#schedule.start(name, () => this.#gather(block, flat as Float32Array | Uint16Array, dtype));
      return { name, dtype, length: paddedLength(block), members, fill };
    });
  }

  valuesOf(parameter: Parameter): Float32Array {
    return this.#shards.get(parameter)!.values();
  }

  async publish(): Promise<void> {}

  plannedBytes(): number {
    return [...this.#shards.values()].reduce((sum, { range }) => sum + 4 * (range.end - range.start), 0);
  }

  #gather(block: Block, flat: Float32Array | Uint16Array, dtype: GatheredType): Promise<void> {
    return this.#group.gather(block, flat, dtype, (parameter) => this.#shards.get(parameter));
  }
}

async function scatter(group: ProcessGroup, shard: ParameterShard, buffer: Float32Array): Promise<void> {
  const { range, source, parameter } = shard;
  const own = shard.overwrite();
  for (let at = 0; at < parameter.size; at += buffer.length) {
    const window = buffer.subarray(0, parameter.size - at);
    if (group.rank === 0) source!(window.fill(0), at);
    await group.broadcast(window);
    const [start, end] = [Math.max(range.start, at), Math.min(range.end, at + window.length)];
    if (start < end) own.set(window.subarray(start - at, end - at), start - range.start);
  }
}
