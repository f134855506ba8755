import type { ProcessGroup } from "../../../worker/process-group.js";
import { span } from "../../engine/run/profile.js";
import type { Parameter } from "../../engine/tensor/variable.js";
import type { Module } from "../../nn/module.js";
import { allocateFloats } from "../buckets.js";
import { allSettled, replicatedWeights } from "../replicas.js";
import type { WeightStore } from "../strategy.js";
import { type Block, paddedLength } from "./blocks.js";
import type { ShardGroup } from "./shard-group.js";

/** Every rank has all weights, but updates only its own part. The parts are then all-gathered, in place. */
export class WholeWeights implements WeightStore {
  readonly #replicated: WeightStore;
  readonly #shards: ShardGroup;
  readonly #flats = new Map<Block, Float32Array>();

  constructor(model: Module, shards: ShardGroup) {
    this.#replicated = replicatedWeights(model);
    this.#shards = shards;
  }

  async synchronize(group: ProcessGroup | undefined): Promise<void> {
    for (const block of this.#shards.blocks) {
      for (const {
        parameter: { storage },
      } of block.members) {
        if (!storage.initializer) await storage.read();
        else if (group?.rank) storage.reset();
      }
      this.#moveTogether(block);
    }
    await this.#replicated.synchronize(group);
  }

  valuesOf(parameter: Parameter): Float32Array {
    const { start, end } = this.#shards.rangeOf(parameter);
    return this.#replicated.valuesOf(parameter).subarray(start, end);
  }

  async publish(updated: readonly Parameter[]): Promise<void> {
    const blocks = [...new Set(updated.map((parameter) => this.#shards.blockOf(parameter)))];
    await span("allGather weights", "collectives", () =>
      allSettled(blocks.map((block) => this.#shards.gatherInPlace(block, this.#moveTogether(block), "float32"))),
    );
  }

  plannedBytes(): number {
    return this.#replicated.plannedBytes();
  }

  /** Gives the one array that the block's parameters live in. Another trainer of theirs may have moved them out. */
  #moveTogether(block: Block): Float32Array {
    const flat = this.#flats.get(block) ?? allocateFloats(paddedLength(block));
    this.#flats.set(block, flat);
    for (const {
      parameter: { storage, size },
      offset,
    } of block.members) {
      if (!storage.isAllocated || storage.host().buffer !== flat.buffer)
        storage.moveTo(flat.subarray(offset, offset + size));
    }
    return flat;
  }
}
