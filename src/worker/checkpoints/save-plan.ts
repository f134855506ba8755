// Decides which rank writes which elements of a checkpoint.
import { bytesIn } from "../state/dtypes.js";
import { cover, describeExtent, type Extent, type TensorInfo } from "../state/shards.js";
import { elementsIn } from "../state/tensors.js";

/** An unsharded state up to this size is one plain file. */
const PLAIN_FILE_BYTES = 2 ** 32;
/** Whole tensors of this size or more are shared out. Rank 0 writes the smaller ones. */
const SHARED_OUT_BYTES = 1 << 20;

export interface SavePlan {
  /** Whether every rank writes a part. If not, rank 0 writes one plain file. */
  isSplit: boolean;
  /** What each rank writes. */
  extents: Extent[][];
  /** The size of each rank's part. */
  partBytes: number[];
}

export function totalBytesOf(tensors: readonly TensorInfo[]): number {
  return tensors.reduce((sum, { dtype, shape }) => sum + bytesIn(dtype, elementsIn(shape)), 0);
}

/** `shards` has each rank's shards. A rank holds the whole of every tensor that it does not list. */
export function planSave(tensors: readonly TensorInfo[], shards: readonly (readonly Extent[])[]): SavePlan {
  const totalBytes = totalBytesOf(tensors);
  const isSplit = shards.length > 1 && (totalBytes > PLAIN_FILE_BYTES || shards.some((own) => own.length > 0));
  const held = shards.map((own) => new Map(own.map((extent) => [extent.name, extent])));
  const extents: Extent[][] = shards.map(() => []);
  const loads = shards.map(() => 0);
  for (const { name, dtype, shape } of tensors) {
    const whole = { name, start: 0, end: elementsIn(shape) };
    const holders = (isSplit ? held : held.slice(0, 1)).map((own, rank) => ({ ...(own.get(name) ?? whole), rank }));
    const isSharedOut = bytesIn(dtype, whole.end) >= SHARED_OUT_BYTES || held[0]!.has(name);
    // Of several ranks with the same elements, the one with the least to write takes them.
    if (isSharedOut) holders.sort((a, b) => loads[a.rank]! - loads[b.rank]!);
    const { parts, gaps } = cover(whole, holders);
    if (gaps[0]) {
      const advice = "if the state is sharded, pass the `group` that it is sharded over";
      throw new Error(`no rank has ${describeExtent({ name, ...gaps[0] })}; ${advice}`);
    }
    if (!isSplit) extents[0]!.push(whole);
    for (const { start, end, source } of isSplit ? parts : []) {
      extents[source.rank]!.push({ name, start, end });
      loads[source.rank]! += bytesIn(dtype, end - start);
    }
  }
  return { isSplit, extents, partBytes: loads };
}

/** A host whose ranks cannot all copy their parts. */
export function hostWithoutRoom(
  { partBytes }: SavePlan,
  ranks: readonly { host: string; freeBytes: number }[],
): string | undefined {
  const needed = new Map<string, number>();
  for (const [rank, { host }] of ranks.entries()) needed.set(host, (needed.get(host) ?? 0) + partBytes[rank]!);
  return ranks.find(({ host, freeBytes }) => needed.get(host)! > freeBytes)?.host;
}
