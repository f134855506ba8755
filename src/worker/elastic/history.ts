import { randomBytes } from "node:crypto";
import { orNothing } from "../../common/errors.js";
import { Sharing } from "../checkpoints/sharing.js";
import { commitCopies } from "../memory.js";
import type { ProcessGroup } from "../process-group.js";
import { flattenState } from "../state/flatten.js";
import { statefulsIn } from "../state/members.js";
import { broadcastCatalog, redistribute } from "../state/redistribute.js";
import { neededRanges, restoreState } from "../state/restore.js";
import { catalogOf, describeExtent, extentOf, hasShards, type Piece, pieceOf, piecesOf } from "../state/shards.js";
import type { StateDict } from "../state/stateful.js";
import { isShard } from "../state/tensors.js";
import { Backups, type NamedShard } from "./backups.js";
import { type Choice, type CommitId, chooseCommit, compareCommits, type Holdings } from "./choose-commit.js";
import { freeDroppedCopies } from "./copies.js";
import type { Disk } from "./disk.js";
import { snapshotBytes, takeSnapshot } from "./snapshot.js";

/** What this process has of one commit. */
interface Copy {
  id: CommitId;
  own: StateDict;
  /** Other ranks' shards. */
  backups: readonly NamedShard[];
  /** The generation that made it, and this process's rank in that generation. */
  nonce: string;
  rank: number;
}

type Contents = Pick<Copy, "own" | "backups">;

interface Generation {
  group: ProcessGroup;
  backups: Backups;
  serial: number;
  /** The same on all its ranks, and in no other generation of any job. */
  nonce: string;
}

/** The user's state, and this process's copy of its last commit. */
export class History {
  #accepted: Copy | undefined;
  /** Sharded commits whose barrier failed here. Another rank may have accepted one, and dropped the one before. */
  #unconfirmed: Copy[] = [];
  #generation: Generation | undefined;
  /** Once a sharded Stateful has been loaded, it cannot give its initial values for another group. */
  #hasLeftInitialState = false;

  constructor(
    private readonly state: object,
    private readonly disk: Disk | undefined,
  ) {}

  get count(): number {
    return this.#accepted?.id.count ?? 0;
  }

  /** Gives every rank its share of the newest state, be it in memory or on disk, or else of the initial one. */
  async agree(group: ProcessGroup): Promise<void> {
    this.#generation = undefined;
    for (const stateful of statefulsIn(this.state)) stateful.setGroup?.(group);
    const ranks = await group.allGatherObject({
      ...this.#holdings(),
      hasLeftInitialState: this.#hasLeftInitialState,
      nonce: randomBytes(6).toString("hex"),
    });
    const { choice, lost } = chooseCommit(ranks);
    const wasSharded = ranks.some(({ shards }) => shards.length > 0);
    const hasState = choice !== undefined;
    const isOwnFolder = await this.disk?.claim(group, { isSharded: wasSharded, hasState });
    let count = isOwnFolder ? await this.disk?.restore(group, choice?.id.count) : undefined;
    if (count === undefined && choice) count = await this.#loadCommit(group, choice);
    const sharing = new Sharing(group);
    const loss = lost && `both copies of ${describeExtent(lost.gap)} were lost, so commit ${lost.id.count} is gone`;
    if (count === undefined) {
      if (loss || ranks.some((rank) => rank.hasLeftInitialState)) {
        throw new Error(`${loss ?? "a shard of the initial state was lost"}, and there is no checkpoint to go back to`);
      }
      count = await this.#loadInitialState(group);
    } else if (lost && count < lost.id.count) sharing.warn(`${loss}; going back to commit ${count}`);

    this.#generation = { group, backups: new Backups(group), serial: 0, nonce: ranks[0]!.nonce };
    const live = await this.flatten();
    await this.accept(count, live);
    if (!wasSharded && hasShards(live)) await this.disk?.claim(group, { isSharded: true, hasState });
  }

  flatten(): Promise<StateDict> {
    return flattenState(this.state);
  }

  /** Makes `live` the last commit. Every rank calls it, once it knows that all have reached that commit. */
  async accept(count: number, live: StateDict): Promise<void> {
    const generation = this.#generation!;
    const { group, nonce } = generation;
    const id = { count, generation: group.generation, serial: generation.serial++ };
    const [isFirst, needsBackups] = [id.serial === 0, group.worldSize > 1 && hasShards(live)];
    if (needsBackups) await generation.backups.prepare(live);
    if (isFirst) commitCopies.bytes = snapshotBytes(live) + generation.backups.bytes;
    let backups: NamedShard[] = [];
    if (needsBackups) {
      if (isFirst) freeDroppedCopies();
      backups = await generation.backups.exchange(live);
      // The commit before is needed until every shard of this one is in two places.
      await group.barrier().catch((error) => {
        // Without room for this copy, the rank's backup still has its shards.
        const own = orNothing(() => takeSnapshot(live));
        if (own) this.#unconfirmed.push({ id, own, backups, nonce, rank: group.rank });
        throw error;
      });
    }
    // The arrays of an earlier generation were lent to loadStateDict, so they are not written over.
    const reusable = isFirst ? undefined : this.#accepted?.own;
    // Lets go of the old copies before the new one is made.
    this.#accepted = undefined;
    this.#unconfirmed = [];
    if (needsBackups && isFirst) freeDroppedCopies();
    const own = takeSnapshot(live, reusable);
    this.#accepted = { id, own, backups, nonce, rank: group.rank };
    this.disk?.noteCommit(count);
  }

  /** Folds what differs by rank into the last commit, since only one rank's copy will be passed on. */
  async consolidate(): Promise<void> {
    for (const stateful of statefulsIn(this.state)) await stateful.consolidate?.();
    await this.accept(this.count, await this.flatten());
  }

  /** For a process that is told to stop between generations, and may hold the only copy of the work. */
  async saveAlone(): Promise<void> {
    const { disk } = this;
    // Other ranks may have accepted a commit that this one could not confirm, and their parts need its part.
    for (const copy of this.#copies().reverse()) {
      const { id, own, nonce, rank } = copy;
      if (!disk || (await disk.isSaved(id.count))) return;
      disk.noteCommit(id.count);
      if (hasShards(own)) await disk.savePartAlone(id.count, nonce, rank, catalogOf(own), piecesIn(copy, true));
      else {
        await restoreState(this.state, own);
        await disk.saveAlone(id.count);
      }
    }
  }

  #copies(): Copy[] {
    return this.#accepted ? [this.#accepted, ...this.#unconfirmed] : this.#unconfirmed;
  }

  #holdings(): Holdings {
    const shards = this.#copies()
      .filter(({ own }) => hasShards(own))
      .map((copy) => ({ id: copy.id, extents: piecesIn(copy, false).map(extentOf) }));
    if (!this.#accepted) return { accepted: undefined, shards };
    const { id, own } = this.#accepted;
    return {
      accepted: { id, sharded: catalogOf(own).tensors.filter(({ name }) => isShard(own.tensors[name]!)) },
      shards,
    };
  }

  async #loadCommit(group: ProcessGroup, { id, root }: Choice): Promise<number> {
    const copy = this.#copies().find((each) => compareCommits(each.id, id) === 0);
    // Some rank has accepted it, so this one may too, and needs no other.
    if (copy) [this.#accepted, this.#unconfirmed] = [copy, []];
    await this.#load(group, root, copy, false);
    return id.count;
  }

  async #loadInitialState(group: ProcessGroup): Promise<number> {
    const sharded = statefulsIn(this.state).filter((stateful) => stateful.shardedStateDict);
    for (const stateful of sharded) await stateful.consolidate?.();
    const live = group.rank === 0 || sharded.length > 0 ? await this.flatten() : undefined;
    // An estimate, until it is known whose shards this rank backs up.
    if (live) commitCopies.bytes = snapshotBytes(live) * (group.worldSize > 1 && hasShards(live) ? 3 : 1);
    await this.#load(group, 0, live && { own: takeSnapshot(live), backups: [] }, true);
    return 0;
  }

  async #load(group: ProcessGroup, root: number, copy: Contents | undefined, mayDiffer: boolean): Promise<void> {
    const isRoot = group.rank === root;
    const catalog = await broadcastCatalog(group, root, isRoot ? catalogOf(copy!.own) : undefined);
    const pieces = copy ? piecesIn(copy, isRoot) : [];
    if (copy?.backups.length) freeDroppedCopies();
    const saved = await redistribute(group, { catalog, pieces, needs: neededRanges(this.state, catalog), mayDiffer });
    this.#hasLeftInitialState ||= hasShards(saved);
    await restoreState(this.state, saved);
  }
}

/** Whole tensors may differ by rank, so only one rank offers its own. */
function piecesIn({ own, backups }: Contents, withWholeTensors: boolean): Piece[] {
  const offered = piecesOf(own.tensors).filter(({ name }) => withWholeTensors || isShard(own.tensors[name]!));
  return [...offered, ...backups.map(([name, shard]) => pieceOf(name, shard, shard.data))];
}
