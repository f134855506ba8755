import { existsSync } from "node:fs";
import { mkdir, readdir, rename, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import { codeOf } from "../../common/errors.js";
import { partialName, syncFolder } from "../state/safetensors/writer.js";
import { Claim } from "./claim.js";
import { ignoreAbsence } from "./claim-files.js";
import { stepName } from "./format.js";
import type { Listed } from "./listing.js";
import type { Verdict } from "./retention.js";

const PARTIAL_NAME = /^step-\d+[.\w]*\.[0-9a-f]{12}\.partial$/;

const folders = new Map<string, CheckpointFolder>();

/** This process's dealings with one checkpoint folder. Files with other names are never touched. */
export class CheckpointFolder {
  /** What is known of the checkpoints here, so that retention reads each at most once. */
  verdicts = new Map<string, Verdict>();
  /** How many commits `runElastic` has made, if it uses this folder. Every save records that. */
  commitCount: number | undefined;
  /** The outline of the first state that this process restored from here, as it was before that. */
  initialOutline: string | undefined;
  readonly #claim: Claim;
  #turn: Promise<unknown> = Promise.resolve();
  #saves = 0;

  /** All of a process's `Checkpoints` for one path share one claim. */
  static at(path: string): CheckpointFolder {
    if (!folders.has(path)) folders.set(path, new CheckpointFolder(path));
    return folders.get(path)!;
  }

  private constructor(readonly path: string) {
    this.#claim = new Claim(path);
  }

  pathOf(step: number, isSplit: boolean): string {
    return join(this.path, isSplit ? stepName(step) : `${stepName(step)}.safetensors`);
  }

  /** Runs `work` once this process's earlier work on the folder's claim has ended. */
  #inTurn<T>(work: () => T | Promise<T>): Promise<T> {
    const result = this.#turn.then(work);
    this.#turn = result.catch(() => {});
    return result;
  }

  /** Reserves the folder until `release`. That takes a small file in it, so it also shows that it can be written. */
  async keep(): Promise<void> {
    await this.beginSave().finally(() => this.endSave());
  }

  /** Lets other jobs have the folder. */
  release({ isJobOver = false } = {}): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#saves > 0) return;
      if (isJobOver) await this.#claim.dropJobsReservations();
      this.#claim.dropReservation();
    });
  }

  /**
   * Claims the folder until `endSave`, which must follow even if this fails. The folder stays reserved after that, for
   * as long as the process lives. Gives the claim's name.
   */
  beginSave(): Promise<string | undefined> {
    this.#saves++;
    return this.#inTurn(async () => {
      await makeFolder(this.path);
      await this.#claim.acquire();
      return this.#claim.name;
    });
  }

  endSave(): Promise<void> {
    return this.#inTurn(() => {
      if (--this.#saves === 0) this.#claim.stopWriting();
    });
  }

  /** A process that was frozen may have lost the folder to another job, and must then add and remove nothing. */
  confirmClaim(): Promise<void> {
    return this.#inTurn(() => this.#claim.acquire());
  }

  /**
   * Removes what killed saves left behind, which may be the very space that this one needs. It does so only if nobody
   * can be writing: every other claim must be among `partners`, which are waiting to start on the same save.
   */
  sweep(partners: readonly (string | undefined)[]): Promise<void> {
    return this.#inTurn(async () => {
      // A writer claims before it writes, so listing first cannot miss the claim of a file that is listed.
      const leftovers = (await readdir(this.path)).filter((name) => PARTIAL_NAME.test(name));
      if (leftovers.length === 0 || this.#saves > 1) return;
      if ((await this.#claim.otherWriters()).some((name) => !partners.includes(name))) return;
      for (const name of leftovers) await removeAll(join(this.path, name));
    });
  }

  /** A folder of parts is renamed first, so that it vanishes at once and not part by part. */
  async remove({ path, files }: Listed): Promise<void> {
    if (files[0]?.path === path) return rm(path, { force: true });
    const doomed = partialName(path);
    await rename(path, doomed).catch(ignoreAbsence);
    await removeAll(doomed);
  }
}

/** What cannot be removed now, as on NFS while it is open elsewhere, is swept by a later save. */
export async function removeAll(path: string): Promise<void> {
  await rm(path, { recursive: true, force: true }).catch(() => {});
}

/** Node's recursive `mkdir` reports a read-only or full disk as ENOENT. */
export async function makeFolder(path: string): Promise<void> {
  if (existsSync(path)) return;
  await makeFolder(dirname(path));
  await mkdir(path).catch((error) => {
    if (codeOf(error) !== "EEXIST") throw error;
  });
  await syncFolder(dirname(path));
}
