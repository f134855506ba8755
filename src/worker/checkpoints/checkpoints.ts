import { resolve } from "node:path";
import { checkOptionNames, wholeNumber } from "../../common/arguments.js";
import { messageOf } from "../../common/errors.js";
import type { ProcessGroup } from "../process-group.js";
import { flattenState } from "../state/flatten.js";
import { checkState, isPlainObject, statefulsIn } from "../state/members.js";
import { restoreMembers } from "../state/restore.js";
import { encodeSafetensors } from "../state/safetensors.js";
import type { StateDict } from "../state/stateful.js";
import { type Candidate, fetchCheckpoint, mergeListings } from "./fetch.js";
import { CheckpointFolder, scoreIn } from "./folder.js";
import { byScore, type Retention } from "./retention.js";
import { CheckpointError, Sharing } from "./sharing.js";

export interface CheckpointOptions {
  /** How many of the latest to keep, or Infinity. Default: 3, or 1 with `keepBest`. */
  keepLast?: number;
  /** How many of those with the best scores to keep as well. Default: 0. */
  keepBest?: number;
  /** Which score is best. Default: `lowest`, as for a loss. */
  best?: "lowest" | "highest";
}

export interface SaveOptions {
  /** Names and orders the checkpoints. Saving a step again replaces it. */
  step: number;
  /** With a group, every rank makes the call and rank 0 writes. Without, this process writes alone. */
  group?: ProcessGroup;
  /** What `keepBest` goes by. Rank 0's counts. */
  score?: number;
}

export interface RestoreOptions {
  /** With a group, every rank makes the call, and it is enough that one of them can see the file. */
  group?: ProcessGroup;
  /** The latest sound checkpoint (the default), the one with the best score, or that of a step. */
  from?: "latest" | "best" | number;
}

export interface CheckpointInfo {
  /** On the node that holds the file. */
  path: string;
  step: number;
  score: number | undefined;
}

/** A folder of safetensors files, each a state object: JSON values, typed arrays and Statefuls under their names. */
export class Checkpoints {
  readonly #folder: CheckpointFolder;
  readonly #retention: Retention;
  #lastWrite: Promise<unknown> = Promise.resolve();
  #hasWarnedOfLater = false;

  constructor(directory: string, options: CheckpointOptions = {}) {
    checkOptionNames("Checkpoints", options, ["keepLast", "keepBest", "best"]);
    const { keepBest = 0, keepLast = keepBest ? 1 : 3, best = "lowest" } = options;
    if (typeof directory !== "string" || directory === "") throw new TypeError("Checkpoints needs a folder's path");
    if (keepLast !== Number.POSITIVE_INFINITY) wholeNumber("keepLast", keepLast, 1);
    if (best !== "lowest" && best !== "highest") throw new TypeError(`best must be "lowest" or "highest", not ${best}`);
    this.#retention = { keepLast, keepBest: wholeNumber("keepBest", keepBest, 0), best };
    this.#folder = new CheckpointFolder(resolve(directory));
  }

  /** Resolves on every rank once the file is safely on disk, or rejects on every rank. */
  async save(state: object, options: SaveOptions): Promise<CheckpointInfo> {
    checkOptionNames("save", options, ["step", "group", "score"]);
    const { step, group, score } = options;
    const path = this.#folder.pathOf(wholeNumber("a checkpoint's step", step, 0));
    if (score !== undefined && typeof score !== "number") throw new TypeError("a checkpoint's score must be a number");
    if (group) for (const stateful of statefulsIn(state)) await stateful.consolidate?.();
    return new Sharing(group).onRank(0, `save ${path}`, async () => {
      const { tensors, values } = await flattenState(state);
      const bytes = encodeSafetensors({ tensors, values: { step, score: score ?? null, state: values } });
      const write = this.#lastWrite.then(() => this.#write(step, score, bytes));
      this.#lastWrite = write.catch(() => {});
      await write;
      return { path, step, score };
    });
  }

  /** Loads a checkpoint into `state`, in place, passing over damaged ones. Gives undefined if the folder has none. */
  async restore(state: object, options: RestoreOptions = {}): Promise<CheckpointInfo | undefined> {
    checkOptionNames("restore", options, ["group", "from"]);
    const { group, from = "latest" } = options;
    checkState(state);
    const sharing = new Sharing(group);
    const damaged: string[] = [];
    for (const candidate of await this.#candidates(from, sharing)) {
      const { path, step } = candidate;
      const fetched = await fetchCheckpoint(candidate, sharing);
      if ("damage" in fetched) {
        damaged.push(`${path}: ${fetched.damage}`);
        continue;
      }
      if (sharing.rank === 0) for (const damage of damaged) warn(`passed over the damaged checkpoint ${damage}`);
      await sharing.onEveryRank(`load ${path}`, () => loadInto(state, fetched.saved));
      return { path, step, score: scoreIn(fetched.saved.values) };
    }
    if (damaged.length === 0) return undefined;
    throw new CheckpointError(`found only damaged checkpoints; move them away to start afresh\n${damaged.join("\n")}`);
  }

  async #candidates(from: NonNullable<RestoreOptions["from"]>, sharing: Sharing): Promise<Candidate[]> {
    if (from !== "latest" && from !== "best") wholeNumber('`from`, unless it is "latest" or "best",', from, 0);
    const folder = this.#folder;
    const { best } = this.#retention;
    // A file whose score is unreadable might have been the best, so it is tried, and reported, first.
    const unbeatable = best === "lowest" ? Number.NEGATIVE_INFINITY : Number.POSITIVE_INFINITY;
    const list = () => (from === "best" ? folder.listWithScores(unbeatable) : folder.list());
    const all = mergeListings(await sharing.onEveryRank(`list the checkpoints in ${folder.path}`, list));
    if (from === "latest") return all;
    const chosen = from === "best" ? byScore(all, best) : all.filter(({ step }) => step === from);
    if (chosen.length > 0 || (from === "best" && all.length === 0)) return chosen;
    const wanted = from === "best" ? "with a score" : `of step ${from}`;
    const steps = [...new Set(all.map(({ step }) => step))].join(", ") || "none";
    throw new CheckpointError(`${folder.path} has no checkpoint ${wanted}; its steps are: ${steps}`);
  }

  async #write(step: number, score: number | undefined, bytes: Uint8Array): Promise<void> {
    await this.#folder.write(step, score, bytes);
    try {
      const later = (await this.#folder.prune(step, this.#retention)).at(-1);
      if (!later || this.#hasWarnedOfLater) return;
      this.#hasWarnedOfLater = true;
      warn(`saved step ${step}, but a restart would prefer ${later.path}; move it away if it is from another run`);
    } catch (error) {
      warn(`saved step ${step}, but could not remove old checkpoints from ${this.#folder.path}: ${messageOf(error)}`);
    }
  }
}

/** Loads one checkpoint file, whatever its name, into `state`. With a group, only rank 0 needs to see the file. */
export async function loadCheckpoint(
  path: string,
  state: object,
  options: { group?: ProcessGroup } = {},
): Promise<void> {
  checkOptionNames("loadCheckpoint", options, ["group"]);
  checkState(state);
  const sharing = new Sharing(options.group);
  const fetched = await fetchCheckpoint({ path, holder: 0 }, sharing);
  if ("damage" in fetched) throw new CheckpointError(`could not load ${path}: ${fetched.damage}`);
  await sharing.onEveryRank(`load ${path}`, () => loadInto(state, fetched.saved));
}

async function loadInto(state: object, { tensors, values }: StateDict): Promise<void> {
  if (!isPlainObject(values.state)) throw new Error("it is not a checkpoint; read it with readSafetensors");
  await restoreMembers(state, { tensors, values: values.state as StateDict["values"] });
}

function warn(message: string): void {
  console.error(`tsrun: ${message}`);
}
