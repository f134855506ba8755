import type { Node } from "../../engine/graph/graph.js";
import type { View } from "../../engine/graph/view.js";
import { span } from "../../engine/run/profile.js";
import { ownerOf } from "../../engine/schedule/aliases.js";
import type { Output } from "../../engine/schedule/layout.js";
import type { Consumed } from "../../engine/schedule/transfers.js";
import type { Trace } from "../../engine/tensor/trace.js";
import type { Parameter } from "../../engine/tensor/variable.js";
import { isAllFinite, kernels } from "../../nn/optimizers/kernels.js";
import { allocateFloats } from "../buckets.js";
import { allSettled } from "../replicas.js";
import type { GradientStore, PendingPass, SampleTotals } from "../strategy.js";
import type { Training } from "../training.js";
import { type Block, paddedLength } from "./blocks.js";
import type { TransferSchedule } from "./schedule.js";
import type { ShardGroup } from "./shard-group.js";

const nameOf = ({ index }: Block): string => `reduceScatter block ${index}`;

/**
 * Each block's gradients are reduce-scattered as soon as the backward pass has them. A rank keeps only its own part,
 * which is at all times the mean over the step's samples so far.
 */
export class ShardedGradients implements GradientStore {
  readonly isCollective = true;
  wasFinite = true;
  readonly #training: Training;
  readonly #shards: ShardGroup;
  readonly #schedule: TransferSchedule;
  readonly #parts = new Map<Block, Float32Array>();
  /** The blocks that have gradients in this step. They are the same on every rank. */
  readonly #reduced = new Set<Block>();
  #hasSamples = false;
  /** What the step's earlier passes weigh in the mean, once this one is added. */
  #earlierShare = 1;

  constructor(training: Training, shards: ShardGroup, schedule: TransferSchedule) {
    this.#training = training;
    this.#shards = shards;
    this.#schedule = schedule;
    for (const block of shards.blocks) {
      schedule.offer(nameOf(block), () => this.#reduceScatter(block, shards.scratch(block).fill(0)));
    }
  }

  plan(trace: Trace, gradients: ReadonlyMap<Parameter, View>): { milestones: Output[][]; consumed: Consumed[] } {
    const positions = new Map<Node, number>(trace.graph.nodes.map((node, position) => [node, position]));
    const consumed = this.#shards.blocks.flatMap((block) => {
      const members = block.members.flatMap(({ parameter, offset }) =>
        gradients.has(parameter) ? { view: gradients.get(parameter)!, offset } : [],
      );
      if (members.length === 0) return [];
      const readyAt = members.reduce((last, { view }) => Math.max(last, positions.get(ownerOf(view.base).node)!), 0);
      const consume = (flat: Float32Array): Promise<void> => this.#consume(block, flat);
      return { name: nameOf(block), length: paddedLength(block), members, consume, readyAt };
    });
    return { milestones: [[]], consumed: consumed.sort((a, b) => a.readyAt - b.readyAt) };
  }

  async accumulate(pass: PendingPass | undefined, totals: SampleTotals | undefined): Promise<void> {
    const { samples, accumulated } = totals!;
    const total = samples + accumulated;
    this.#earlierShare = samples > 0 ? accumulated / total : 1;
    this.#hasSamples = Boolean(pass?.samples);
    await this.#schedule.run(pass?.hostCallNames ?? [], async () =>
      pass?.run(this.#hasSamples ? pass.samples / total : 0, this.#training.group),
    );
    this.#makeRoomInMean();
  }

  async reduce(pass: PendingPass | undefined, totals: SampleTotals): Promise<void> {
    await this.accumulate(pass, totals);
    const { replicas } = this.#shards;
    if (!replicas) return;
    await span("allReduce across replicas", "collectives", () =>
      allSettled(this.arrays().map((part) => replicas.allReduce(part))),
    );
  }

  arrays(): Float32Array[] {
    return this.#shards.blocks.flatMap((block) => (this.#reduced.has(block) ? [this.#partOf(block)] : []));
  }

  total(localSum: number): Promise<number> {
    return this.#shards.sum(localSum);
  }

  gradientOf(parameter: Parameter): Float32Array {
    return this.#shards.withinPart(parameter, this.#partOf(this.#shards.blockOf(parameter)));
  }

  clear(): void {
    this.#reduced.clear();
    this.wasFinite = true;
  }

  plannedBytes(): number {
    const blocks = new Set(this.#training.trained.map(([, parameter]) => this.#shards.blockOf(parameter)));
    return [...blocks].reduce((sum, block) => sum + 4 * this.#shards.partLength(block), 0);
  }

  #partOf(block: Block): Float32Array {
    const length = this.#shards.partLength(block);
    if (this.#parts.get(block)?.length !== length) this.#parts.set(block, allocateFloats(length));
    return this.#parts.get(block)!;
  }

  #consume(block: Block, flat: Float32Array): Promise<void> {
    if (!this.#hasSamples) flat.fill(0);
    this.wasFinite &&= !this.#training.hasPeers || isAllFinite(flat);
    return this.#schedule.start(nameOf(block), () => this.#reduceScatter(block, flat));
  }

  /** Put off until the first gradients arrive, so that a batch which the forward pass refuses changes nothing. */
  #makeRoomInMean(): void {
    if (this.#earlierShare !== 1) for (const part of this.arrays()) kernels().blend(part, 0, part, this.#earlierShare);
    this.#earlierShare = 1;
  }

  async #reduceScatter(block: Block, flat: Float32Array): Promise<void> {
    this.#makeRoomInMean();
    const [part, isFirst] = [this.#partOf(block), !this.#reduced.has(block)];
    this.#reduced.add(block);
    const output = isFirst ? part : this.#shards.ownPart(block, flat);
    await this.#shards.reduceScatter(block, flat, output);
    if (!isFirst) kernels().blend(part, 1, output, 1);
  }
}
