import { toBfloat16Array, toFloat16Array } from "../../../worker/half-precision.js";
import type { ProcessGroup } from "../../../worker/process-group.js";
import type { ElementRange } from "../../../worker/state/stateful.js";
import { type HalfType, range } from "../../engine/graph/graph.js";
import type { Parameter } from "../../engine/tensor/variable.js";
import type { Shard } from "../../nn/optimizers/shard.js";
import { allocateFloats } from "../buckets.js";
import {
  type Block,
  type Member,
  type Position,
  paddedLength,
  partOfBlock,
  partOfMember,
  shardCountFor,
} from "./blocks.js";

export type GatheredType = "float32" | HalfType;

/** Every rank makes each of the subgroups, and is in one of them. A subgroup of one rank is not needed. */
async function ownSubgroup(group: ProcessGroup, lists: number[][]): Promise<ProcessGroup | undefined> {
  if (lists[0]!.length === 1) return undefined;
  let own: ProcessGroup | undefined;
  for (const ranks of lists) own = (await group.subgroup(ranks)) ?? own;
  return own;
}

/** The ranks that share one copy of the blocks, and the collectives among them. */
export class ShardGroup {
  position: Position = { rank: 0, count: 1 };
  /** The ranks that hold the same shards as this one, if there are others. */
  replicas: ProcessGroup | undefined;
  readonly #places = new Map<Parameter, { block: Block; member: Member }>();
  #peers: ProcessGroup | undefined;
  #unconnected: ProcessGroup | undefined;
  #scratch: Float32Array | undefined;

  constructor(readonly blocks: readonly Block[]) {
    for (const block of blocks)
      for (const member of block.members) this.#places.set(member.parameter, { block, member });
  }

  setGroup(group: ProcessGroup, shardGroupSize: number | undefined): void {
    const count = shardCountFor(group.worldSize, shardGroupSize);
    this.position = { rank: group.rank % count, count };
    this.#unconnected = group;
  }

  /** Shards travel in groups of their own, so that the model's collectives need not queue behind them. */
  async connect(): Promise<void> {
    const group = this.#unconnected;
    if (!group) return;
    const [shards, copies] = [range(this.position.count), range(group.worldSize / this.position.count)];
    const rankOf = (copy: number, shard: number): number => copy * shards.length + shard;
    this.#peers = await ownSubgroup(
      group,
      copies.map((copy) => shards.map((shard) => rankOf(copy, shard))),
    );
    this.replicas = await ownSubgroup(
      group,
      shards.map((shard) => copies.map((copy) => rankOf(copy, shard))),
    );
    this.#unconnected = undefined;
  }

  blockOf(parameter: Parameter): Block {
    return this.#places.get(parameter)!.block;
  }

  /** This rank's elements of a parameter. */
  rangeOf(parameter: Parameter): ElementRange {
    const { block, member } = this.#places.get(parameter)!;
    return partOfMember(block, member, this.position);
  }

  /** This rank's elements of a parameter, in an array that holds this rank's part of its block. */
  withinPart(parameter: Parameter, part: Float32Array): Float32Array {
    const { block, member } = this.#places.get(parameter)!;
    const { start, end } = this.rangeOf(parameter);
    const first = member.offset + start - partOfBlock(block, this.position).start;
    return start < end ? part.subarray(first, first + end - start) : part.subarray(0, 0);
  }

  partLength(block: Block): number {
    return partOfBlock(block, { ...this.position, rank: 0 }).end;
  }

  ownPart<Flat extends Float32Array | Uint16Array>(block: Block, flat: Flat): Flat {
    const { start, end } = partOfBlock(block, this.position);
    return flat.subarray(start, end) as Flat;
  }

  /** An array for a transfer that only other ranks need. There is one, for all blocks. */
  scratch(block: Block): Float32Array {
    if (!this.#scratch || this.#scratch.length < paddedLength(block))
      this.#scratch = allocateFloats(paddedLength(block));
    return this.#scratch.subarray(0, paddedLength(block));
  }

  /** Fills `flat` from every rank's shards of the members. It starts its collective before it returns. */
  async gather(
    block: Block,
    flat: Float32Array | Uint16Array,
    dtype: GatheredType,
    shardOf: (parameter: Parameter) => Shard | undefined,
  ): Promise<void> {
    for (const { parameter, offset } of block.members) {
      const shard = shardOf(parameter);
      if (!shard) continue;
      const target = flat.subarray(offset + shard.range.start, offset + shard.range.end);
      if (target instanceof Float32Array) target.set(shard.values());
      else (dtype === "float16" ? toFloat16Array : toBfloat16Array)(shard.values(), target);
    }
    await this.gatherInPlace(block, flat, dtype);
  }

  /** Fills in the other ranks' parts of `flat`. */
  async gatherInPlace(block: Block, flat: Float32Array | Uint16Array, dtype: GatheredType): Promise<void> {
    await this.#peers?.allGather(this.ownPart(block, flat), { output: this.#allParts(block, flat), dtype });
  }

  /** Sums `flat` over the ranks, and puts this rank's part in `output`, which may be that part of `flat`. */
  async reduceScatter(block: Block, flat: Float32Array, output: Float32Array): Promise<void> {
    if (this.#peers) await this.#peers.reduceScatter(this.#allParts(block, flat), { output });
    else output.set(this.#allParts(block, flat));
  }

  /** Adds in the order of the ranks, so that every copy of the model gets the same bits. */
  async sum(value: number): Promise<number> {
    return this.#peers ? (await this.#peers.allGather(Float64Array.of(value))).reduce((a, b) => a + b) : value;
  }

  #allParts<Flat extends Float32Array | Uint16Array>(block: Block, flat: Flat): Flat {
    return flat.subarray(0, this.position.count * this.partLength(block)) as Flat;
  }
}
