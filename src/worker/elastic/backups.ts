// Keeps a second copy of each rank's shards on another rank, so that no single loss takes part of the state with it.
import { hostname } from "node:os";
import { orNothing } from "../../common/errors.js";
import { bytesOf } from "../element-types.js";
import type { ProcessGroup } from "../process-group.js";
import { readEnvironment } from "../setup/environment.js";
import { bytesIn, type Dtype, dtypeOf } from "../state/dtypes.js";
import type { Extent } from "../state/shards.js";
import type { StateDict, TensorShard } from "../state/stateful.js";
import { checkTensor, type Elements, isShard } from "../state/tensors.js";
import { allocateCopy } from "./copies.js";

/** Node 20 cannot view more than 4 GiB as bytes. */
const MESSAGE_ELEMENTS = 1 << 26;

export interface RankLayout {
  node: string;
  /** `firstUse` is the index of the first shard with the same array, which is sent and kept only once. */
  shards: (Extent & { dtype: Dtype; shape: readonly number[]; firstUse: number })[];
}

export type NamedShard = [name: string, shard: TensorShard];

/**
 * The rank that backs up each rank's shards: one on another node, or the next one if there is only one node.
 * A rank needs none if one that would have done holds the very same shards already.
 */
export function assignBackups(ranks: readonly RankLayout[]): (number | undefined)[] {
  const isOneNode = ranks.every(({ node }) => node === ranks[0]!.node);
  const domains = ranks.map(({ node }, rank) => (isOneNode ? String(rank) : node));
  const members = new Map<string, number[]>();
  const domainsByShards = new Map<string, Set<string>>();
  const keys = ranks.map(({ shards }) => JSON.stringify(shards));
  for (const [rank, domain] of domains.entries()) {
    members.set(domain, [...(members.get(domain) ?? []), rank]);
    domainsByShards.set(keys[rank]!, (domainsByShards.get(keys[rank]!) ?? new Set()).add(domain));
  }
  const ring = [...members.values()].flat();
  const holders: (number | undefined)[] = ranks.map(() => undefined);
  let end = 0;
  for (const neighbours of members.values()) {
    end += neighbours.length;
    const outsiders = ring.length - neighbours.length;
    for (const [index, rank] of neighbours.entries()) {
      if (outsiders === 0 || ranks[rank]!.shards.length === 0 || domainsByShards.get(keys[rank]!)!.size > 1) continue;
      holders[rank] = ring[(end + (index % outsiders)) % ring.length];
    }
  }
  return holders;
}

/** One generation's backups on one rank. */
export class Backups {
  readonly #isChanged = new Int32Array(1);
  #layout: RankLayout["shards"] | undefined;
  #holder: number | undefined;
  #wards: { rank: number; shards: RankLayout["shards"] }[] = [];
  /** Two sets of arrays take turns, so that a rank that dies in mid-send leaves its last backup whole. */
  #buffers: (NamedShard[][] | undefined)[] = [];

  constructor(private readonly group: ProcessGroup) {}

  /** The memory that this rank needs for other ranks' shards. */
  get bytes(): number {
    const distinct = this.#wards.flatMap(({ shards }) => shards.filter(({ firstUse }, index) => firstUse === index));
    return 2 * distinct.reduce((sum, { dtype, start, end }) => sum + bytesIn(dtype, end - start), 0);
  }

  /** Every rank calls it before `exchange`. Settles who backs up whom, if any rank's shards have changed their layout. */
  async prepare(live: StateDict): Promise<void> {
    const own = shardsIn(live);
    this.#isChanged[0] = Number(!this.#isLaidOutAsBefore(own));
    await this.group.allReduce(this.#isChanged);
    if (this.#isChanged[0]! > 0) await this.#plan(own);
  }

  /** Sends this rank's shards away, and gives those that it is to keep for others. */
  async exchange(live: StateDict): Promise<NamedShard[]> {
    const { group } = this;
    const own = shardsIn(live);
    const received = this.#buffers[1] ?? this.#wards.map(({ shards }) => allocate(shards));
    this.#buffers = [received, this.#buffers[0]];
    const holder = this.#holder;
    const calls = [
      ...this.#wards.flatMap(({ rank }, index) => messagesOf(received[index]!).map((bytes) => group.recv(bytes, rank))),
      ...(holder === undefined ? [] : messagesOf(own).map((bytes) => group.send(bytes, holder))),
    ];
    await Promise.allSettled(calls);
    await Promise.all(calls);
    return received.flat();
  }

  /** An optimizer's state, for one, may appear only with the first step. */
  #isLaidOutAsBefore(own: readonly NamedShard[]): boolean {
    if (this.#layout?.length !== own.length) return false;
    const uses = firstUses(own);
    return this.#layout.every(({ name, start, end, dtype, firstUse }, index) => {
      if (firstUse !== uses[index]) return false;
      const [ownName, { data, start: ownStart }] = own[index]!;
      return name === ownName && start === ownStart && end - start === data.length && dtype === dtypeOf(data);
    });
  }

  async #plan(own: readonly NamedShard[]): Promise<void> {
    const uses = firstUses(own);
    const shards = own.map(([name, shard], index) => {
      const { start, data, shape } = shard;
      return {
        name,
        start,
        end: start + data.length,
        dtype: checkTensor(name, shard),
        shape: [...shape],
        firstUse: uses[index]!,
      };
    });
    const node = orNothing(() => readEnvironment(process.env).node) || hostname();
    const ranks = await this.group.allGatherObject<RankLayout>({ node, shards });
    const holders = assignBackups(ranks);
    this.#layout = shards;
    this.#holder = holders[this.group.rank];
    this.#wards = ranks.flatMap((layout, rank) => (holders[rank] === this.group.rank ? { rank, ...layout } : []));
    this.#buffers = [];
  }
}

function shardsIn({ tensors }: StateDict): NamedShard[] {
  return Object.entries(tensors).filter((entry): entry is NamedShard => isShard(entry[1]) && entry[1].data.length > 0);
}

function firstUses(shards: readonly NamedShard[]): number[] {
  const firsts = new Map<Elements, number>();
  return shards.map(([, { data }], index) => {
    if (!firsts.has(data)) firsts.set(data, index);
    return firsts.get(data)!;
  });
}

function allocate(shards: RankLayout["shards"]): NamedShard[] {
  const arrays: Elements[] = [];
  return shards.map(({ name, start, end, dtype, shape, firstUse }) => {
    arrays[firstUse] ??= allocateCopy(dtype, end - start);
    return [name, { data: arrays[firstUse], shape, start }];
  });
}

function messagesOf(shards: readonly NamedShard[]): Uint8Array[] {
  const split = (data: Elements): Uint8Array[] =>
    Array.from({ length: Math.ceil(data.length / MESSAGE_ELEMENTS) }, (_, index) =>
      bytesOf(data.subarray(index * MESSAGE_ELEMENTS, (index + 1) * MESSAGE_ELEMENTS)),
    );
  return [...new Set(shards.map(([, { data }]) => data))].flatMap(split);
}
