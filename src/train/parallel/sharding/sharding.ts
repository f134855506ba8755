import type { ProcessGroup } from "../../../worker/process-group.js";
import type { Prefetched } from "../../engine/schedule/transfers.js";
import type { Trace } from "../../engine/tensor/trace.js";
import type { Parameter } from "../../engine/tensor/variable.js";
import { type Gather, ParameterShard, type Shard } from "../../nn/optimizers/shard.js";
import { allocateFloats, BucketedGradients } from "../buckets.js";
import type { GradientStore, Strategy } from "../strategy.js";
import type { Training } from "../training.js";
import { type Block, packBlocks, paddedLength } from "./blocks.js";
import { ShardedGradients } from "./gradients.js";
import { TransferSchedule } from "./schedule.js";
import { ShardGroup } from "./shard-group.js";
import { gatherName, ShardedWeights } from "./sharded-weights.js";
import { WholeWeights } from "./whole-weights.js";

/** Runs `body`, which starts these transfers, together with the other ranks. */
type Read = <T>(names: readonly string[], body: () => Promise<T>) => Promise<T>;

/** One block's shards of one kind of tensor: the weights, or one of the optimizer's moments. */
interface ShardSet {
  name: string;
  block: Block;
  shards: Map<Parameter, Shard>;
}

/** The strategy behind the `shard` option: ZeRO's three stages. */
export class Sharding implements Strategy {
  readonly gradients: GradientStore;
  readonly weights: WholeWeights | ShardedWeights;
  readonly #training: Training;
  readonly #group: ShardGroup;
  readonly #schedule = new TransferSchedule();
  readonly #sets: ShardSet[] = [];

  constructor(training: Training, read: Read) {
    const { model, optimized, trained, options } = training;
    const parameters = options.shard === "parameters" ? model.parameters() : optimized.map(([, each]) => each);
    const group = new ShardGroup(packBlocks(parameters, new Set(trained.map(([, each]) => each)), options.bucketBytes));
    this.#training = training;
    this.#group = group;
    this.weights =
      options.shard === "parameters" ? new ShardedWeights(group, this.#schedule) : new WholeWeights(model, group);
    this.gradients =
      options.shard === "optimizer"
        ? new BucketedGradients(training, (parameter) => group.rangeOf(parameter))
        : new ShardedGradients(training, group, this.#schedule);

    const gather: Gather = (wanted) => this.#gatherWhole(new Set(wanted), read);
    for (const block of group.blocks) this.#sets.push(...this.#setsOf(block));
    for (const set of this.#sets) {
      this.#schedule.offer(set.name, () => this.#gather(set, group.scratch(set.block)));
      for (const shard of set.shards.values()) shard.gather = gather;
    }
  }

  setGroup(group: ProcessGroup): void {
    this.#group.setGroup(group, this.#training.options.shardGroupSize);
    this.#schedule.setGroup(group);
    for (const [parameter, shard] of this.#sets.flatMap(({ shards }) => [...shards])) {
      shard.setRange(this.#group.rangeOf(parameter));
      if (shard instanceof ParameterShard) shard.isSynchronised = false;
    }
  }

  connect(): Promise<void> {
    return this.#group.connect();
  }

  plan(trace: Trace): Prefetched[] {
    if (this.gradients.isCollective) this.#schedule.addFences(trace);
    return this.weights instanceof ShardedWeights ? this.weights.prefetched(trace) : [];
  }

  withTransfers<T>(hostCallNames: readonly string[], body: () => Promise<T>): Promise<T> {
    return this.#schedule.run(hostCallNames, body);
  }

  #setsOf(block: Block): ShardSet[] {
    const sets = new Map<string, ShardSet>();
    for (const { parameter } of block.members) {
      const shards = new Map<string, Shard>(this.#training.options.optimizer.states.get(parameter)?.moments);
      if (this.weights instanceof ShardedWeights) shards.set("weights", ParameterShard.of(parameter)!);
      for (const [kind, shard] of shards) {
        if (!sets.has(kind)) sets.set(kind, { name: gatherName(block, kind), block, shards: new Map() });
        sets.get(kind)!.shards.set(parameter, shard);
      }
    }
    return [...sets.values()];
  }

  #gather({ block, shards }: ShardSet, flat: Float32Array): Promise<void> {
    return this.#group.gather(block, flat, "float32", (parameter) => shards.get(parameter));
  }

  #gatherWhole(wanted: ReadonlySet<Shard>, read: Read): Promise<Map<Shard, Float32Array>> {
    const sets = this.#sets.filter(({ shards }) => [...shards.values()].some((shard) => wanted.has(shard)));
    return read(
      sets.map(({ name }) => name),
      async () => {
        const whole = new Map<Shard, Float32Array>();
        for (const set of sets) {
          const flat = allocateFloats(paddedLength(set.block));
          await this.#schedule.start(set.name, () => this.#gather(set, flat));
          for (const { parameter, offset } of set.block.members) {
            const shard = set.shards.get(parameter);
            if (shard) whole.set(shard, flat.subarray(offset, offset + parameter.size));
          }
        }
        return whole;
      },
    );
  }
}
