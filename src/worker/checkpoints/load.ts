// Reads a checkpoint into a state. Each file is read by one rank, which sends the others what they need of it.
import { isPlainObject } from "../state/members.js";
import { broadcastCatalog, redistribute } from "../state/redistribute.js";
import { neededRanges } from "../state/restore.js";
import { SafetensorsReader } from "../state/safetensors/reader.js";
import { type Catalog, describeExtent, type Extent, extentOf, firstGap, type Piece } from "../state/shards.js";
import type { ElementRange, StateDict } from "../state/stateful.js";
import { contentsOf, damageOrThrow, scoreIn, verifyFile } from "./format.js";
import { type Candidate, damageIn } from "./listing.js";
import type { Sharing } from "./sharing.js";

export type Restore = (state: object, saved: StateDict) => Promise<void>;

export function describeGap(gap: Extent): string {
  return `a part is missing, with ${describeExtent(gap)}; if nodes have their own disks, all that saved must take part`;
}

/** Every rank calls it, and gets the same answer. A damaged checkpoint changes nothing. */
export async function loadInto(
  state: object,
  checkpoint: Candidate,
  sharing: Sharing,
  restore: Restore,
): Promise<{ score: number | undefined } | { damage: string }> {
  const { path, files } = checkpoint;
  const readers: SafetensorsReader[] = [];
  let pieces: Piece[] = [];
  let ownCatalog: Catalog | undefined;
  try {
    const reports = await sharing.onEveryRank(`read ${path}`, async (): Promise<Extent[] | string> => {
      for (const file of files.filter(({ reader }) => reader === sharing.rank)) {
        try {
          readers.push(new SafetensorsReader(file.path));
          await verifyFile(readers.at(-1)!);
          const contents = contentsOf(readers.at(-1)!);
          ownCatalog ??= contents.catalog;
          pieces = pieces.concat(contents.pieces);
        } catch (error) {
          return damageIn(checkpoint, file, damageOrThrow(error).damage);
        }
      }
      return pieces.map(extentOf);
    });
    const damage = reports.find((report) => typeof report === "string");
    if (damage) return { damage };
    const { tensors, values } = await broadcastCatalog(sharing.group, files[0]!.reader, ownCatalog);
    const gap = firstGap(tensors, (reports as Extent[][]).flat());
    if (gap) return { damage: describeGap(gap) };

    const catalog = { tensors, values: values.state as Catalog["values"] };
    const task = `load ${path}`;
    let needs!: Map<string, ElementRange>;
    await sharing.onEveryRank(task, async () => {
      if (!isPlainObject(catalog.values)) throw new Error("it is not a checkpoint; read it with readSafetensors");
      needs = neededRanges(state, catalog);
    });
    let saved!: StateDict;
    await sharing.onEveryRank(task, async () => {
      saved = await redistribute(sharing.group, { catalog, pieces, needs });
    });
    await sharing.onEveryRank(task, () => restore(state, saved));
    return { score: scoreIn(values) };
  } finally {
    for (const reader of readers) reader.close();
  }
}

/** The score in a file's header, without reading or checking its tensors. */
export function peekScore(path: string): number | undefined {
  const reader = new SafetensorsReader(path);
  try {
    return scoreIn(reader.values());
  } finally {
    reader.close();
  }
}
