import { resolve } from "node:path";
import { checkNoMoreArguments, checkOptionNames, wholeNumber } from "../../common/arguments.js";
import { messageOf } from "../../common/errors.js";
import { Group } from "../collectives/group.js";
import type { ProcessGroup } from "../process-group.js";
import { checkState, statefulsIn } from "../state/members.js";
import { initialOutlineOf } from "../state/outline.js";
import { restoreMembers, restoreState } from "../state/restore.js";
import { isAbsence } from "./claim-files.js";
import { CheckpointFolder } from "./folder.js";
import { type Origin, peek } from "./format.js";
import { SMALL_BYTES } from "./io.js";
import { type Candidate, type Listed, listCheckpoint, listFolder, mergeListings, versionOf } from "./listing.js";
import { loadInto, type Restore } from "./load.js";
import { Pruner } from "./prune.js";
import { byScore, type Retention } from "./retention.js";
import { type PreparedSave, Saver } from "./save.js";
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
  /** With a group, every rank makes the call. Without, this process writes alone. */
  group?: ProcessGroup;
  /** What `keepBest` goes by. Rank 0's counts. */
  score?: number;
  /** Resolve as soon as the state has been copied, and write while training goes on. See `flush`. Default: false. */
  background?: boolean;
}

export interface RestoreOptions {
  /** With a group, every rank makes the call, and it is enough that each file is seen by one of them. */
  group?: ProcessGroup;
  /** The latest sound checkpoint (the default), the one with the best score, or that of a step. */
  from?: "latest" | "best" | number;
}

export interface CheckpointInfo {
  /** Of the file, or of the folder of parts, on a node that holds it. */
  path: string;
  step: number;
  score: number | undefined;
}

/** A reader may list a checkpoint just before the writer removes it, and then looks again. */
const LISTING_ATTEMPTS = 3;

/** Background saves talk in a group of their own, so that training's calls do not wait for them. */
const backgroundGroups = new WeakMap<ProcessGroup, ProcessGroup | undefined>();

async function backgroundGroupOf(group: ProcessGroup): Promise<ProcessGroup | undefined> {
  if (!backgroundGroups.has(group))
    backgroundGroups.set(group, await group.subgroup([...Array(group.worldSize).keys()]));
  return backgroundGroups.get(group);
}

/** A folder of saved states. A state is an object of JSON values, typed arrays and Statefuls under their names. */
export class Checkpoints {
  /** @internal */
  readonly folder: CheckpointFolder;
  /** @internal */
  readonly saver: Saver;
  readonly #retention: Retention;
  readonly #inBackground = new Set<Promise<void>>();
  #hasWarnedOfSubgroups = false;
  #backgroundFailure: unknown;
  /** What the checkpoints' headers said when `runElastic` last looked, so that a recovery need not open them all. */
  #commitCounts = new Map<string, number>();

  constructor(directory: string, options: CheckpointOptions = {}, ...extra: never[]) {
    checkOptionNames("Checkpoints", options, ["keepLast", "keepBest", "best"]);
    checkNoMoreArguments("new Checkpoints(folder, options)", extra);
    const { keepBest = 0, keepLast = keepBest ? 1 : 3, best = "lowest" } = options;
    if (typeof directory !== "string" || directory === "") throw new TypeError("Checkpoints needs a folder's path");
    if (keepLast !== Number.POSITIVE_INFINITY) wholeNumber("keepLast", keepLast, 1);
    if (best !== "lowest" && best !== "highest") throw new TypeError(`best must be "lowest" or "highest", not ${best}`);
    this.#retention = { keepLast, keepBest: wholeNumber("keepBest", keepBest, 0), best };
    this.folder = CheckpointFolder.at(resolve(directory));
    this.saver = new Saver(this.folder, new Pruner(this.folder, this.#retention));
  }

  /** Resolves on every rank once the checkpoint is safely on disk, or rejects on every rank. */
  async save(state: object, options: SaveOptions, ...extra: never[]): Promise<CheckpointInfo> {
    checkOptionNames("save", options, ["step", "group", "score", "background"]);
    checkNoMoreArguments("save(state, options)", extra);
    const { step, group, score, background = false } = options;
    wholeNumber("a checkpoint's step", step, 0);
    if (score !== undefined && typeof score !== "number") throw new TypeError("a checkpoint's score must be a number");
    if (typeof background !== "boolean") throw new TypeError("`background` must be true or false");
    // A disk that is slower than training must not make copies pile up.
    if (this.#inBackground.size > 0) await this.idle();
    if (group) for (const stateful of statefulsIn(state)) await stateful.consolidate?.();
    const sharing = new Sharing(group);
    this.#warnOfSubgroups(state, sharing);
    const save = await this.saver.prepare(state, { step, score, background }, sharing);
    if (!background) await this.saver.write(save, sharing);
    else if (save.totalBytes <= SMALL_BYTES || !save.isCopied) await this.#writeOrWarn(save, sharing);
    else if (group && save.data.isPart) this.#startWriting(save, await backgroundGroupOf(group));
    // The others do not wait for a plain file, or monitoring would take rank 0 for a straggler.
    else if (sharing.rank === 0) this.#startWriting(save, undefined);
    return { path: save.path, step, score: save.score };
  }

  /** The other subgroups may hold other parts of the model, which a restore would overwrite with the saved one. */
  #warnOfSubgroups(state: object, sharing: Sharing): void {
    const { worldSize } = sharing;
    const sizes = statefulsIn(state).map(({ groupSize }) => groupSize ?? worldSize);
    const size = sizes.find((each) => each < worldSize);
    if (size === undefined || this.#hasWarnedOfSubgroups) return;
    this.#hasWarnedOfSubgroups = true;
    sharing.warn(
      `a trainer in the state has a group of ${size}, but ${worldSize} ranks save it together, and only one copy is ` +
        "kept; if its weights differ between subgroups, let each save in a folder of its own, with itself as the group",
    );
  }

  /** Waits for this rank's background saves, and rejects if the last of them failed. */
  async flush(...extra: never[]): Promise<void> {
    checkNoMoreArguments("flush()", extra);
    await this.idle();
    const failure = this.#backgroundFailure;
    this.#backgroundFailure = undefined;
    if (failure) throw failure;
  }

  /** Loads a checkpoint into `state`, in place, passing over damaged ones. Gives undefined if the folder has none. */
  async restore(state: object, options: RestoreOptions = {}, ...extra: never[]): Promise<CheckpointInfo | undefined> {
    checkOptionNames("restore", options, ["group", "from"]);
    checkNoMoreArguments("restore(state, options)", extra);
    const { group, from = "latest" } = options;
    checkState(state);
    const initialOutline = initialOutlineOf(state);
    await this.idle();
    const sharing = new Sharing(group);
    const outcome = await loadFirstSound(state, () => this.#candidates(from, sharing), sharing, restoreMembers);
    this.folder.initialOutline ??= initialOutline;
    return restoredOrThrow(outcome)?.info;
  }

  /**
   * @internal Loads the checkpoint with the most commits, and gives the count to go on from. For a job that still has
   * a commit in memory, `after` is its count, and only a later checkpoint is loaded.
   */
  async resume(state: object, group: ProcessGroup, after?: number): Promise<number | undefined> {
    const sharing = new Sharing(group);
    if (after === undefined) await this.idle();
    const list = async (): Promise<Candidate[]> => {
      // A disk that cannot even be listed is no reason to lose what is in memory. The next save will report it.
      const own = () => (after === undefined ? this.#listByCommit() : this.#listByCommit().catch(() => []));
      const later = (await this.#list(sharing, own)).filter(({ commitCount }) => commitCount! > (after ?? -1));
      return later.sort((a, b) => b.commitCount! - a.commitCount!);
    };
    const replace: Restore = (target, saved) => restoreState(target, saved).then(() => []);
    const outcome = await loadFirstSound(state, list, sharing, after === undefined ? restoreMembers : replace);
    const restored = after === undefined ? restoredOrThrow(outcome) : outcome.restored;
    return restored && Math.max(restored.info.step, restored.origin.commitCount ?? 0);
  }

  /** @internal Resolves once no save is going on in the background. */
  async idle(): Promise<void> {
    await Promise.all(this.#inBackground);
  }

  #startWriting(save: PreparedSave, group: ProcessGroup | undefined): void {
    const written = this.#writeOrWarn(save, new Sharing(group));
    // The ranks need the group to finish a checkpoint in parts.
    const delaysClose = group instanceof Group ? group.internals.communicator.backgroundWork : undefined;
    for (const pending of [this.#inBackground, delaysClose]) {
      pending?.add(written);
      void written.then(() => pending?.delete(written));
    }
  }

  async #writeOrWarn(save: PreparedSave, sharing: Sharing): Promise<void> {
    try {
      await this.saver.write(save, sharing);
      this.#backgroundFailure = undefined;
    } catch (error) {
      this.#backgroundFailure = error;
      if (error instanceof CheckpointError) sharing.warn(`${error.message}; training goes on without this checkpoint`);
      // Rank 0 finishes a plain file even if the group has ended.
      else if (save.data.isPart) sharing.warn(`the save of ${save.path} was cut short: ${messageOf(error)}`);
    }
  }

  async #list(sharing: Sharing, list: () => Promise<Listed[]>): Promise<Candidate[]> {
    return mergeListings(await sharing.onEveryRank(`list the checkpoints in ${this.folder.path}`, list));
  }

  async #listByCommit(): Promise<Listed[]> {
    const listing = (await listFolder(this.folder.path)).map((listed) => {
      const known = this.#commitCounts.get(versionOf(listed));
      return { ...listed, commitCount: known ?? peek(listed.files[0]!.path)?.commitCount ?? listed.step };
    });
    this.#commitCounts = new Map(listing.map((listed) => [versionOf(listed), listed.commitCount]));
    return listing;
  }

  async #candidates(from: NonNullable<RestoreOptions["from"]>, sharing: Sharing): Promise<Candidate[]> {
    if (from !== "latest" && from !== "best") wholeNumber('`from`, unless it is "latest" or "best",', from, 0);
    const { best } = this.#retention;
    // A file whose score is unreadable might have been the best, so it is tried, and reported, first.
    const unbeatable = { score: best === "lowest" ? Number.NEGATIVE_INFINITY : Number.POSITIVE_INFINITY };
    const scored = (listed: Listed) => ({ ...listed, score: (peek(listed.files[0]!.path) ?? unbeatable).score });
    const all = await this.#list(sharing, async () => {
      const listing = await listFolder(this.folder.path);
      return from === "best" ? listing.map(scored) : listing;
    });
    if (from === "latest") return all;
    const chosen = from === "best" ? byScore(all, best) : all.filter(({ step }) => step === from);
    if (chosen.length > 0 || (from === "best" && all.length === 0)) return chosen;
    const wanted = from === "best" ? "with a score" : `of step ${from}`;
    const steps = [...new Set(all.map(({ step }) => step))].join(", ") || "none";
    throw new CheckpointError(`${this.folder.path} has no checkpoint ${wanted}; its steps are: ${steps}`);
  }
}

interface Outcome {
  restored?: { info: CheckpointInfo; origin: Origin };
  damaged: string[];
}

function restoredOrThrow({ restored, damaged }: Outcome): Outcome["restored"] {
  if (restored || damaged.length === 0) return restored;
  throw new CheckpointError(`found only damaged checkpoints; move them away to start afresh\n${damaged.join("\n")}`);
}

async function loadFirstSound(
  state: object,
  list: () => Promise<Candidate[]>,
  sharing: Sharing,
  restore: Restore,
): Promise<Outcome> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await loadFirstOf(state, await list(), sharing, restore);
    } catch (error) {
      const isGone = error instanceof CheckpointError && isAbsence(error);
      if (!isGone || attempt === LISTING_ATTEMPTS) throw error;
    }
  }
}

async function loadFirstOf(
  state: object,
  candidates: readonly Candidate[],
  sharing: Sharing,
  restore: Restore,
): Promise<Outcome> {
  const damaged: string[] = [];
  for (const candidate of candidates) {
    const { path, step } = candidate;
    const loaded = await loadInto(state, candidate, sharing, restore);
    if ("damage" in loaded) {
      damaged.push(`${path}: ${loaded.damage}`);
      continue;
    }
    for (const damage of damaged) sharing.warn(`passed over the damaged checkpoint ${damage}`);
    return { restored: { info: { path, step, score: loaded.score }, origin: loaded.origin }, damaged };
  }
  return { damaged };
}

/** Loads one checkpoint, whatever its name, into `state`. With a group, only rank 0 needs to see a plain file. */
export async function loadCheckpoint(
  path: string,
  state: object,
  options: { group?: ProcessGroup } = {},
  ...extra: never[]
): Promise<void> {
  checkOptionNames("loadCheckpoint", options, ["group"]);
  checkNoMoreArguments("loadCheckpoint(path, state, options)", extra);
  checkState(state);
  const sharing = new Sharing(options.group);
  const listings = await sharing.onEveryRank(`read ${path}`, async () => {
    const listing = listCheckpoint(path, 0, sharing.rank === 0);
    return sharing.rank === 0 ? listing : listing.catch(() => []);
  });
  const [checkpoint] = mergeListings(listings);
  if (!checkpoint) {
    throw new CheckpointError(`${path} is not a checkpoint; if it holds several, use new Checkpoints(folder).restore`);
  }
  const loaded = await loadInto(state, checkpoint, sharing, restoreMembers);
  if ("damage" in loaded) throw new CheckpointError(`could not load ${path}: ${loaded.damage}`);
}
