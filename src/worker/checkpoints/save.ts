// A save has two stages. The first copies what this rank is to write, and training waits for it. The second does the
// writing, and touches nothing of the live state. Only parts that training waits for anyway are written without a copy.

import { createHash, randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { readdir, rename } from "node:fs/promises";
import { hostname } from "node:os";
import { messageOf } from "../../common/errors.js";
import { freeBytes } from "../memory.js";
import { flattenState } from "../state/flatten.js";
import { initialOutlineOf } from "../state/outline.js";
import { SafetensorsReader } from "../state/safetensors/reader.js";
import { partialName, replaceAtomically, syncFolder } from "../state/safetensors/writer.js";
import {
  type Catalog,
  catalogOf,
  copyOf,
  type Extent,
  extentOf,
  firstGap,
  type Piece,
  pieceOf,
} from "../state/shards.js";
import type { StateDict } from "../state/stateful.js";
import { copyArray, type Elements, isShard, lazyReader, rangeOf } from "../state/tensors.js";
import { jobKeys } from "./claim.js";
import { ignoreAbsence } from "./claim-files.js";
import { ownJobKey } from "./claimant.js";
import { type CheckpointFolder, makeFolder, removeAll } from "./folder.js";
import { contentsOf, type FileData, type Origin, parsePartName, partPath, writeCheckpointFile } from "./format.js";
import { writeFileData } from "./io.js";
import { listCheckpoint, partsKey } from "./listing.js";
import type { Fresh, Pruner } from "./prune.js";
import { hostWithoutRoom, planSave, totalBytesOf } from "./save-plan.js";
import { CheckpointError, Sharing } from "./sharing.js";

interface SaveRequest {
  step: number;
  score: number | undefined;
  background: boolean;
}

export interface PreparedSave {
  path: string;
  step: number;
  score: number | undefined;
  saveId: string;
  /** Rank 0's, so that all ranks go about the save in the same way. */
  totalBytes: number;
  /** If not, `data` has views of the live state. */
  isCopied: boolean;
  /** Whether this rank claims the folder. One does for each host and path, since any of those may be another disk. */
  isClaimant: boolean;
  data: FileData;
}

/** Says where a rank's checkpoint folder is. Ranks that give the same answer surely share it. */
export function placeOf(folder: CheckpointFolder): string {
  return `${hostname()} ${folder.path}`;
}

export class Saver {
  #lastFile: Promise<unknown> = Promise.resolve();
  #hasWarnedOfMemory = false;

  constructor(
    private readonly folder: CheckpointFolder,
    private readonly pruner: Pruner,
  ) {}

  async prepare(
    state: object,
    { step, score: ownScore, background }: SaveRequest,
    sharing: Sharing,
  ): Promise<PreparedSave> {
    const task = `save ${this.folder.pathOf(step, false)}`;
    let live!: StateDict;
    let catalog!: Catalog;
    const reports = await sharing.onEveryRank(task, async () => {
      live = await flattenState(state);
      catalog = catalogOf(live);
      return {
        shards: Object.entries(live.tensors).flatMap(([name, each]) =>
          isShard(each) ? extentOf(pieceOf(name, each)) : [],
        ),
        digest: createHash("sha256").update(JSON.stringify(catalog.tensors)).digest("hex"),
        place: placeOf(this.folder),
        saveId: randomBytes(6).toString("hex"),
        score: ownScore,
        totalBytes: totalBytesOf(catalog.tensors),
        jobKey: ownJobKey(),
        memory: { host: hostname(), freeBytes: background ? freeBytes() : 0 },
      };
    });
    const { digest, saveId, score, totalBytes } = reports[0]!;
    // Ranks that no launcher started know only from their group that they are one job.
    for (const { jobKey } of reports) jobKeys.add(jobKey);
    let prepared!: PreparedSave;
    await sharing.onEveryRank(task, async () => {
      const odd = reports.findIndex((report) => report.digest !== digest);
      if (odd >= 0 && reports.some(({ shards }) => shards.length > 0)) {
        throw new Error(`the state is sharded, but ranks 0 and ${odd} differ in its tensors' names, types or shapes`);
      }
      // Ranks whose unsharded states differ cannot share the work.
      const plan = planSave(catalog.tensors, odd >= 0 ? [[]] : reports.map(({ shards }) => shards));
      const { isSplit, extents } = plan;
      const crowded =
        background && isSplit
          ? hostWithoutRoom(
              plan,
              reports.map(({ memory }) => memory),
            )
          : undefined;
      if (crowded !== undefined && !this.#hasWarnedOfMemory) {
        this.#hasWarnedOfMemory = true;
        sharing.warn(`${crowded} has no memory for a copy of the state, so training waits for saves to be written`);
      }
      const isCopied = !isSplit || (background && crowded === undefined);
      const runs = runsOf(live, extents[sharing.rank] ?? [], isCopied);
      const firstHere = reports.findIndex(({ place }) => place === placeOf(this.folder));
      prepared = {
        ...{ path: this.folder.pathOf(step, isSplit), step, score, saveId, totalBytes, isCopied },
        isClaimant: sharing.rank === (isSplit ? firstHere : 0),
        data: { catalog: asCheckpoint(catalog, step, score), runs, isPart: isSplit, origin: this.#originOf(state) },
      };
    });
    return prepared;
  }

  /** Resolves on every rank once the checkpoint is safely on disk, or rejects on every rank. */
  async write(save: PreparedSave, sharing: Sharing): Promise<void> {
    if (save.data.isPart) return this.#writeParts(save, sharing);
    await sharing.onRank(0, `save ${save.path}`, () => {
      const written = this.#lastFile.then(() => this.#whileClaimed(() => this.#writePlainFile(save)));
      this.#lastFile = written.catch(() => {});
      return written;
    });
  }

  /**
   * For a sharded state whose ranks can no longer reach one another. Each writes all that it holds as one part, and
   * whoever finds that the parts cover the state puts the checkpoint in place.
   */
  async writeAlone(
    state: object,
    step: number,
    saveId: string,
    rank: number,
    catalog: Catalog,
    pieces: readonly Piece[],
  ): Promise<void> {
    const path = this.folder.pathOf(step, true);
    const staging = partialName(path, saveId);
    const isPublished = (): boolean => existsSync(path) || existsSync(this.folder.pathOf(step, false));
    const write = async (): Promise<void> => {
      if (isPublished()) return;
      const distinct = new Map(pieces.map((piece) => [JSON.stringify(extentOf(piece)), piece]));
      const runs = Array.from(distinct.values(), (piece) => ({
        ...extentOf(piece),
        data: piece.data ?? copyOf(piece),
      }));
      const origin = this.#originOf(state);
      const partial = partialName(path);
      try {
        await writeCheckpointFile(partial, {
          catalog: asCheckpoint(catalog, step, undefined),
          runs,
          isPart: true,
          origin,
        });
        await makeFolder(staging);
        await rename(partial, partPath(staging, rank, saveId));
        await syncFolder(staging);
        if (!isPublished() && (await covers(staging, catalog))) await rename(staging, path);
      } catch (error) {
        // Another rank may have moved the folder into place under this one's feet.
        if (!isPublished()) throw error;
      } finally {
        await removeAll(partial);
      }
      if (isPublished()) await removeAll(staging);
      await syncFolder(this.folder.path);
    };
    await new Sharing(undefined).onRank(0, `save ${path}`, () => this.#whileClaimed(write));
  }

  #originOf(state: object): Origin {
    const { commitCount, initialOutline } = this.folder;
    return { commitCount, initialOutline: initialOutlineOf(state, initialOutline) };
  }

  async #whileClaimed(work: () => Promise<void>): Promise<void> {
    try {
      await this.folder.beginSave();
      await work();
    } finally {
      await this.folder.endSave();
    }
  }

  async #writePlainFile({ path, step, score, data }: PreparedSave): Promise<void> {
    await this.folder.sweep([]);
    const nonFinite = await replaceAtomically(path, async (partial) => {
      const names = await writeFileData(partial, data);
      await this.folder.confirmClaim();
      return names;
    });
    const fresh: Fresh = { step, is: (listed) => listed.path === path, verdict: { isSound: true, score, nonFinite } };
    await this.#prune(new Sharing(undefined), fresh, true);
  }

  async #writeParts(save: PreparedSave, sharing: Sharing): Promise<void> {
    const { path, step, score, saveId, isClaimant, isCopied, data } = save;
    const { folder } = this;
    const everyRank = <T>(work: () => Promise<T>): Promise<T[]> => sharing.onEveryRank(`save ${path}`, work);
    const staging = partialName(path, saveId);
    try {
      const claims = await everyRank(async () => (isClaimant ? folder.beginSave() : undefined));
      await everyRank(async () => isClaimant && folder.sweep(claims));
      const nonFinite = await everyRank(async () => {
        await makeFolder(staging);
        const names = await (isCopied ? writeFileData : writeCheckpointFile)(
          partPath(staging, sharing.rank, saveId),
          data,
        );
        await syncFolder(staging);
        return names;
      });
      let isKeeper = false;
      await everyRank(async () => {
        if (isClaimant) await folder.confirmClaim();
        isKeeper = (await readdir(staging)).every(
          (name) => (parsePartName(name)?.rank ?? sharing.rank) >= sharing.rank,
        );
      });
      // A folder cannot be renamed over another, so an earlier save of this step stays until this one is in place.
      let placed = path;
      await everyRank(async () => {
        if (!isKeeper) return;
        if (existsSync(path)) placed = `${path}.${saveId}`;
        await rename(staging, placed);
        await syncFolder(folder.path);
      });
      const verdict = { isSound: true, score, nonFinite: [...new Set(nonFinite.flat())] };
      await this.#prune(sharing, { step, is: ({ key }) => key === partsKey(step, saveId), verdict }, isKeeper);
      await everyRank(async () => placed !== path && rename(placed, path));
    } catch (error) {
      // Every rank gets a CheckpointError at once. After any other, some may still be writing.
      if (error instanceof CheckpointError) await removeAll(staging);
      throw error;
    } finally {
      if (isClaimant) await folder.endSave();
    }
  }

  async #prune(sharing: Sharing, fresh: Fresh, isKeeper: boolean): Promise<void> {
    await this.pruner.prune(sharing, fresh, isKeeper).catch((error) => {
      if (!(error instanceof CheckpointError)) throw error;
      sharing.warn(`saved step ${fresh.step}, but ${messageOf(error)}`);
    });
  }
}

/** An array with several names, as a tied weight has, is copied once. */
function runsOf({ tensors }: StateDict, extents: readonly Extent[], isCopied: boolean): FileData["runs"] {
  const copies = new Map<Elements, Elements>();
  return extents.map((extent) => {
    const tensor = tensors[extent.name]!;
    if (lazyReader(tensor)) return { ...extent, data: copyOf({ ...pieceOf(extent.name, tensor), ...extent }) };
    const { data } = tensor;
    const first = extent.start - rangeOf(tensor).start;
    const view = data.subarray(first, first + extent.end - extent.start);
    if (!isCopied) return { ...extent, data: view };
    if (view.length < data.length) return { ...extent, data: copyArray(view) };
    if (!copies.has(data)) copies.set(data, copyArray(view));
    return { ...extent, data: copies.get(data)! };
  });
}

function asCheckpoint({ tensors, values }: Catalog, step: number, score: number | undefined): Catalog {
  return { tensors, values: { step, score: score ?? null, state: structuredClone(values) } };
}

async function covers(folder: string, { tensors }: Catalog): Promise<boolean> {
  const [listed] = (await listCheckpoint(folder, 0).catch(ignoreAbsence)) ?? [];
  const extents = listed?.files.flatMap(({ path }) => {
    const reader = new SafetensorsReader(path);
    try {
      return contentsOf(reader).pieces.map(extentOf);
    } finally {
      reader.close();
    }
  });
  return extents !== undefined && !firstGap(tensors, extents);
}
