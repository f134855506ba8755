// runElastic's use of its checkpoint folder. While the state is in memory, no trouble with the disk ends a worker.
import { existsSync } from "node:fs";
import { Checkpoints } from "../checkpoints/checkpoints.js";
import { jobKeys } from "../checkpoints/claim.js";
import { ownJobKey } from "../checkpoints/claimant.js";
import { placeOf } from "../checkpoints/save.js";
import { CheckpointError, Sharing } from "../checkpoints/sharing.js";
import type { ProcessGroup } from "../process-group.js";
import { initialOutlineOf } from "../state/outline.js";
import type { Catalog, Piece } from "../state/shards.js";
import { markRecoverable } from "./interruption.js";

/** Most recoveries are over sooner than this. */
const GUARD_AFTER_MS = 1000;

export class Disk {
  #savedCount = 0;
  /** Where the last save goes, if it is in parts. Those need every rank, so a fault or a resize cuts them short. */
  #lastParts: string | undefined;
  #isOverdue = false;

  constructor(
    private readonly checkpoints: Checkpoints,
    private readonly state: object,
    private readonly saveEvery = Number.POSITIVE_INFINITY,
  ) {
    // A replacement worker gets its state from the others, but may later be the one that saves it.
    const outline = initialOutlineOf(state);
    checkpoints.folder.initialOutline ??= outline;
  }

  /** The script's own saves into the folder record this too, since they may number their steps in any way. */
  noteCommit(count: number): void {
    this.checkpoints.folder.commitCount = count;
  }

  /**
   * Every rank calls it. Those that will write claim the folder, which also shows that they can write to it. With
   * `hasState`, a failure is only a warning. Gives false if the folder now belongs to another job.
   */
  async claim(
    group: ProcessGroup,
    { isSharded, hasState }: Record<"isSharded" | "hasState", boolean>,
  ): Promise<boolean> {
    const { folder } = this.checkpoints;
    const missesSave = this.#lastParts !== undefined && !existsSync(this.#lastParts);
    const own = { keys: [...jobKeys.add(ownJobKey())], place: placeOf(folder), missesSave };
    const ranks = await group.allGatherObject(own);
    this.#isOverdue = ranks.some((rank) => rank.missesSave);
    for (const key of ranks.flatMap(({ keys }) => keys)) jobKeys.add(key);
    const isWriter = group.rank === (isSharded ? ranks.findIndex(({ place }) => place === own.place) : 0);
    const sharing = new Sharing(group);
    try {
      await sharing.onEveryRank(`write to ${folder.path}`, async () => isWriter && folder.keep());
      if (!isWriter) void folder.release();
    } catch (error) {
      if (!hasState) throw error;
      warnOrThrow(error, sharing);
      return error.code !== "EBUSY";
    }
    return true;
  }

  /** The writer may be the one that died, so a survivor claims the folder if the wait grows long. Gives the undoing. */
  guard(): () => void {
    const { folder } = this.checkpoints;
    // Two on each node are enough: if more are lost, they are replaced at once.
    if (Number(process.env.LOCAL_RANK) > 1) return () => {};
    const keep = () => existsSync(folder.path) && folder.keep().catch(() => {});
    const timer = setTimeout(keep, GUARD_AFTER_MS).unref();
    return () => clearTimeout(timer);
  }

  /** Loads the latest checkpoint, or with `after` only one with more commits than that, and gives its count. */
  async restore(group: ProcessGroup, after?: number): Promise<number | undefined> {
    const { checkpoints, state } = this;
    // A subclass may have its own way to find a checkpoint.
    const isOverridden = after === undefined && checkpoints.restore !== Checkpoints.prototype.restore;
    const count = isOverridden
      ? (await checkpoints.restore(state, { group }))?.step
      : await checkpoints.resume(state, group, after);
    this.#savedCount = count ?? this.#savedCount;
    return count;
  }

  /** A save that was cut short is made up for at once, and not a whole period later. */
  isDue(count: number): boolean {
    return this.#isOverdue || count % this.saveEvery === 0;
  }

  saveInBackground(group: ProcessGroup, step: number): Promise<void> {
    // A subclass may expect the file to be there once `save` has resolved.
    if (this.checkpoints.save !== Checkpoints.prototype.save) return this.saveNow(group, step);
    return this.#save({ step, group, background: true }).catch((error) => warnOrThrow(error, new Sharing(group)));
  }

  saveNow(group: ProcessGroup, step: number): Promise<void> {
    return this.#save({ step, group }).catch((error) => warnOrThrow(error, new Sharing(group)));
  }

  /** If this fails, the workers stay alive with the state, and try again for as long as restarts remain. */
  async saveLast(group: ProcessGroup, step: number): Promise<void> {
    await this.#save({ step, group }).catch((error) => {
      if (error instanceof CheckpointError) markRecoverable(error);
      throw error;
    });
  }

  /** Looks at the disk too, since a background save may have failed, or died with the rank that was writing it. */
  async isSaved(count: number): Promise<boolean> {
    const { checkpoints } = this;
    await checkpoints.idle();
    const isThere = [true, false].some((isSplit) => existsSync(checkpoints.folder.pathOf(count, isSplit)));
    return count === this.#savedCount && (count === 0 || isThere);
  }

  saveAlone(step: number): Promise<void> {
    return this.#save({ step });
  }

  savePartAlone(step: number, saveId: string, rank: number, catalog: Catalog, pieces: readonly Piece[]): Promise<void> {
    return this.checkpoints.saver.writeAlone(this.state, step, saveId, rank, catalog, pieces);
  }

  async close(isJobOver: boolean): Promise<void> {
    await this.checkpoints.idle();
    await this.checkpoints.folder.release({ isJobOver });
  }

  async #save(options: Parameters<Checkpoints["save"]>[1]): Promise<void> {
    const { checkpoints, state } = this;
    this.#isOverdue = false;
    // A subclass may give nothing.
    const path = (await checkpoints.save(state, options))?.path;
    this.#lastParts = path === checkpoints.folder.pathOf(options.step, true) ? path : undefined;
    this.#savedCount = options.step;
  }
}

function warnOrThrow(error: unknown, sharing: Sharing): asserts error is CheckpointError {
  if (!(error instanceof CheckpointError)) throw error;
  sharing.warn(`${error.message}; training goes on from memory`);
}
