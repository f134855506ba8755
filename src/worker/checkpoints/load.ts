// Reads a checkpoint into a state. Each file is checked by one rank. The ranks that see it then read what they need of
// it, and send the others theirs.
import { orNothing } from "../../common/errors.js";
import { listOf } from "../../common/wording.js";
import { isPlainObject } from "../state/members.js";
import { broadcastCatalog, redistribute } from "../state/redistribute.js";
import { isReadOnDemand, neededRanges } from "../state/restore.js";
import { CHECKSUM_KEY } from "../state/safetensors/header.js";
import { SafetensorsReader } from "../state/safetensors/reader.js";
import {
  type Catalog,
  describeExtent,
  type Extent,
  extentOf,
  firstGap,
  type Need,
  type Piece,
} from "../state/shards.js";
import type { ElementRange, StateDict } from "../state/stateful.js";
import { contentsOf, damageOrThrow, type Origin, originOf, scoreIn, verifyFile } from "./format.js";
import { SMALL_BYTES } from "./io.js";
import { type Candidate, damageIn } from "./listing.js";
import { totalBytesOf } from "./save-plan.js";
import type { Sharing } from "./sharing.js";

/** May give warnings. */
export type Restore = (state: object, saved: StateDict, savedOutline: string | undefined) => Promise<string[]>;

/** A file that some rank has found to be sound. */
interface Checked {
  /** Its place among the checkpoint's files. */
  index: number;
  checksum: string | undefined;
  origin: Origin;
  extents: Extent[];
}

export function describeGap(gap: Extent): string {
  return `a part is missing, with ${describeExtent(gap)}; if nodes have their own disks, all that saved must take part`;
}

/** Every rank calls it, and gets the same answer. A damaged checkpoint changes nothing. */
export async function loadInto(
  state: object,
  checkpoint: Candidate,
  sharing: Sharing,
  restore: Restore,
): Promise<{ score: number | undefined; origin: Origin } | { damage: string }> {
  const { path, files } = checkpoint;
  const open = new OpenFiles(checkpoint, sharing.rank);
  try {
    const reports = await sharing.onEveryRank(`read ${path}`, () => open.checkOwn());
    const damage = reports.find((report) => typeof report === "string");
    if (damage) return { damage };
    const checked = (reports as Checked[][]).flat();
    const { tensors, values } = await broadcastCatalog(sharing.group, files[0]!.reader, open.catalog);
    const gap = firstGap(
      tensors,
      checked.flatMap(({ extents }) => extents),
    );
    if (gap) return { damage: describeGap(gap) };

    const catalog = { tensors, values: values.state as Catalog["values"] };
    const isLarge = totalBytesOf(tensors) > SMALL_BYTES;
    const task = `load ${path}`;
    let needs!: Map<string, Need>;
    await sharing.onEveryRank(task, async () => {
      if (!isPlainObject(catalog.values)) throw new Error("it is not a checkpoint; read it with readSafetensors");
      needs = neededRanges(state, catalog);
      if (isLarge) open.addNeeded(checked, needs);
    });
    let saved!: StateDict;
    await sharing.onEveryRank(task, async () => {
      const mayStayInFile = isLarge ? isReadOnDemand(state, catalog) : undefined;
      saved = await redistribute(sharing.group, { catalog, pieces: open.pieces, needs, mayStayInFile });
    });
    const { origin } = checked[0]!;
    await sharing.onEveryRank(task, async () => {
      const warnings = await restore(state, saved, origin.initialOutline);
      if (warnings.length > 0) sharing.warn(`the state was changed to match ${path}: ${listOf(warnings, "; ")}`);
      open.readTheRest(saved);
    });
    return { score: scoreIn(values), origin };
  } finally {
    open.close();
  }
}

/** The files of a checkpoint that one rank has open. */
class OpenFiles {
  catalog: Catalog | undefined;
  readonly pieces: Piece[] = [];
  readonly #readers: SafetensorsReader[] = [];
  readonly #namesRead = new Set<string>();

  constructor(
    private readonly checkpoint: Candidate,
    private readonly rank: number,
  ) {}

  /** Checks the files that this rank is to read, and gives the damage if there is any. */
  async checkOwn(): Promise<Checked[] | string> {
    const checked: Checked[] = [];
    for (const [index, file] of this.checkpoint.files.entries()) {
      if (file.reader !== this.rank) continue;
      try {
        const reader = this.#open(file.path);
        await verifyFile(reader);
        checked.push({ index, checksum: checksumOf(reader), origin: originOf(reader), extents: this.#add(reader) });
      } catch (error) {
        return damageIn(this.checkpoint, file, damageOrThrow(error).damage);
      }
    }
    return checked;
  }

  /** Opens the other files that this rank sees and needs. What it cannot open, the rank that checked it will send. */
  addNeeded(checked: readonly Checked[], needs: ReadonlyMap<string, ElementRange>): void {
    const isNeeded = ({ name, start, end }: Extent): boolean => {
      const need = needs.get(name);
      return need !== undefined && Math.max(start, need.start) < Math.min(end, need.end);
    };
    for (const { index, checksum, extents } of checked) {
      const file = this.checkpoint.files[index]!;
      if (file.reader === this.rank || !file.seenBy.includes(this.rank) || !extents.some(isNeeded)) continue;
      const reader = orNothing(() => this.#open(file.path));
      if (reader && checksumOf(reader) === checksum) this.#add(reader);
    }
  }

  /** A Stateful may have kept a tensor that it has not looked at yet, and the files are about to be closed. */
  readTheRest({ tensors }: StateDict): void {
    for (const name of Object.keys(tensors)) {
      if (!this.#namesRead.has(name)) void tensors[name]!.data;
      delete tensors[name];
    }
  }

  close(): void {
    for (const reader of this.#readers) reader.close();
  }

  #open(path: string): SafetensorsReader {
    this.#readers.push(new SafetensorsReader(path));
    return this.#readers.at(-1)!;
  }

  #add(reader: SafetensorsReader): Extent[] {
    const { catalog, pieces } = contentsOf(reader);
    this.catalog ??= catalog;
    for (const piece of pieces) {
      const read: Piece["read"] = (target, start) => {
        this.#namesRead.add(piece.name);
        piece.read(target, start);
      };
      this.pieces.push({ ...piece, read });
    }
    return pieces.map(extentOf);
  }
}

function checksumOf(reader: SafetensorsReader): string | undefined {
  return reader.header.metadata[CHECKSUM_KEY];
}
