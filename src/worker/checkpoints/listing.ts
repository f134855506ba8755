// Which checkpoints there are. Ranks may see different disks, so each lists its own, and the listings are merged.
import { readdir, stat } from "node:fs/promises";
import { basename, join } from "node:path";
import { ignoreAbsence } from "./claim-files.js";
import { parsePartName } from "./format.js";

/** A folder of parts bears its save's id for a moment, while it replaces another of the same step. */
const CHECKPOINT_NAME = /^step-(\d{1,16})(\.safetensors|\.[0-9a-f]{12})?$/;

export interface ListedFile {
  path: string;
  /** Changes when the file does, and is the same for ranks that see one file. */
  identity: string;
  /** The rank that wrote it. */
  rank: number;
}

/** What one rank sees of a checkpoint. */
export interface Listed {
  /** Of the file, or of the folder of parts. */
  path: string;
  step: number;
  /** The same wherever the checkpoint's files are. */
  key: string;
  modifiedMs: number;
  files: ListedFile[];
  /** Only in `runElastic`'s listings: the commits that the job had made, or else the step. */
  commitCount?: number;
}

/** What all ranks see of a checkpoint. Of the ranks that see a file, one is to check it. */
export interface Candidate extends Listed {
  files: (ListedFile & { reader: number; seenBy: number[] })[];
}

/** Files with other names are left out. */
export async function listFolder(folder: string, fromStep = 0): Promise<Listed[]> {
  const names = (await readdir(folder).catch(ignoreAbsence)) ?? [];
  const found = names.flatMap((name) => {
    const step = Number(CHECKPOINT_NAME.exec(name)?.[1]);
    return step >= fromStep ? [describe(join(folder, name), step, name.endsWith(".safetensors"))] : [];
  });
  return (await Promise.all(found)).flat();
}

async function describe(path: string, step: number, mayBeFile: boolean): Promise<Listed[]> {
  return (await listCheckpoint(path, step, mayBeFile).catch(ignoreAbsence)) ?? [];
}

/** The checkpoint at `path`. A folder gives one for each save that has parts in it. */
export async function listCheckpoint(path: string, step: number, mayBeFile = true): Promise<Listed[]> {
  const stats = await stat(path);
  const modifiedMs = stats.mtimeMs;
  if (!stats.isDirectory()) {
    if (!mayBeFile || !stats.isFile()) return [];
    const identity = [path, stats.ino, stats.size, stats.ctimeMs].join();
    return [{ path, step, key: identity, modifiedMs, files: [{ path, identity, rank: 0 }] }];
  }
  const saves = new Map<string, Listed>();
  for (const name of (await readdir(path)).sort()) {
    const part = parsePartName(name);
    if (!part) continue;
    const { ino, size, mtimeMs } = await stat(join(path, name));
    const key = partsKey(step, part.saveId);
    if (!saves.has(key)) saves.set(key, { path, step, key, modifiedMs, files: [] });
    const identity = [join(path, name), ino, size, mtimeMs].join();
    saves.get(key)!.files.push({ path: join(path, name), identity, rank: part.rank });
  }
  return [...saves.values()];
}

export function partsKey(step: number, saveId: string): string {
  return `${step}/${saveId}`;
}

/** Newest first. Where all see the parts, each rank reads the one that its namesake wrote, which it mostly needs. */
export function mergeListings(listings: readonly (readonly Listed[])[]): Candidate[] {
  type Seen = Map<string, { file: ListedFile; ranks: number[] }>;
  const merged = new Map<string, { first: Listed; seen: Seen }>();
  for (const [rank, listing] of listings.entries()) {
    for (const listed of listing) {
      if (!merged.has(listed.key)) merged.set(listed.key, { first: listed, seen: new Map() });
      const { seen } = merged.get(listed.key)!;
      for (const file of listed.files) {
        if (!seen.has(file.identity)) seen.set(file.identity, { file, ranks: [] });
        seen.get(file.identity)!.ranks.push(rank);
      }
    }
  }
  const candidates = Array.from(merged.values(), ({ first, seen }) => {
    const files = Array.from(seen.values(), ({ file, ranks }) => ({
      ...file,
      reader: ranks[file.rank % ranks.length]!,
      seenBy: ranks,
    }));
    return { ...first, files: files.sort((a, b) => a.rank - b.rank) };
  });
  return candidates.sort((a, b) => b.step - a.step || b.modifiedMs - a.modifiedMs);
}

/** Changes when any of the files does. */
export function versionOf({ files }: Listed): string {
  return files.map(({ identity }) => identity).join();
}

/** Says which file is at fault, if the checkpoint has several. */
export function damageIn(checkpoint: Listed, file: ListedFile, damage: string): string {
  return file.path === checkpoint.path ? damage : `${basename(file.path)}: ${damage}`;
}
