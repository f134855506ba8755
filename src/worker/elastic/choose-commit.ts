// Decides which commit a new generation starts from.
import { type Extent, firstGap, type TensorInfo } from "../state/shards.js";

export interface CommitId {
  /** How many commits the job had made. */
  count: number;
  /** The generation that made this copy, or last agreed on it. */
  generation: number;
  /** Counts the copies that the generation made. */
  serial: number;
}

/** What one rank has in memory. */
export interface Holdings {
  /** The last commit that it accepted, and those of its tensors that are sharded. */
  accepted: { id: CommitId; sharded: TensorInfo[] } | undefined;
  /** Its own shards and its backups of other ranks', also of a commit that it could not confirm. */
  shards: { id: CommitId; extents: Extent[] }[];
}

export interface Choice {
  id: CommitId;
  /** The rank whose values and unsharded tensors all take. */
  root: number;
}

/** Positive if `a` is the newer. Every accepted commit was reached by all its ranks, so the one with most work wins. */
export function compareCommits(a: CommitId, b: CommitId): number {
  return a.count - b.count || a.generation - b.generation || a.serial - b.serial;
}

/** The newest commit that some rank has accepted and that no shard is missing from, and what a newer one lacks. */
export function chooseCommit(ranks: readonly Holdings[]): { choice?: Choice; lost?: { id: CommitId; gap: Extent } } {
  const offers = ranks.flatMap(({ accepted }, root) => (accepted ? { ...accepted, root } : []));
  offers.sort((a, b) => compareCommits(b.id, a.id));
  let lost: { id: CommitId; gap: Extent } | undefined;
  for (const [index, { id, sharded, root }] of offers.entries()) {
    if (index > 0 && compareCommits(id, offers[index - 1]!.id) === 0) continue;
    const copies = ranks.flatMap(({ shards }) => shards.filter((copy) => compareCommits(copy.id, id) === 0));
    const extents = copies.flatMap((copy) => copy.extents);
    const gap = firstGap(sharded, extents);
    if (!gap) return { choice: { id, root }, lost };
    lost ??= { id, gap };
  }
  return { lost };
}
