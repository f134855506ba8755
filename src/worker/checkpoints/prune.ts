// Applies the retention policy after a save.
import { listOf } from "../../common/wording.js";
import { firstGap } from "../state/shards.js";
import type { CheckpointFolder } from "./folder.js";
import { type FileReport, peek } from "./format.js";
import { inspectFile } from "./io.js";
import { type Candidate, type Listed, listFolder, mergeListings, versionOf } from "./listing.js";
import { expired, lastBeforeNonFinite, type Retention, type Verdict } from "./retention.js";
import type { Sharing } from "./sharing.js";

/** The checkpoint that has just been saved. */
export interface Fresh {
  step: number;
  is(checkpoint: Listed): boolean;
  verdict: Verdict;
}

type Surveyed = Candidate & { verdict: Verdict | undefined };
type Judged = Candidate & Verdict;

export class Pruner {
  readonly #warned = new Set<string>();

  constructor(
    private readonly folder: CheckpointFolder,
    private readonly policy: Retention,
  ) {}

  /** Every rank that wrote calls it. Of those that share a disk, one is its keeper, and does the removing. */
  async prune(sharing: Sharing, fresh: Fresh, isKeeper: boolean): Promise<void> {
    let { own, found } = await this.#survey(sharing, fresh, isKeeper);
    // Checkpoints from before this run must be read, and all ranks share that work.
    if (sharing.worldSize > 1 && found.some(({ verdict }) => !verdict)) {
      ({ own, found } = await this.#survey(sharing, fresh, true));
    }
    const verdicts = new Map<string, Verdict>();
    for (const each of found) verdicts.set(each.key, each.verdict ?? (await judge(each, sharing)));
    const judgedHere = own.filter(({ key }) => verdicts.has(key));
    this.folder.verdicts = new Map(judgedHere.map((listed) => [versionOf(listed), verdicts.get(listed.key)!]));

    const judged = found.map((each): Judged => ({ ...each, ...verdicts.get(each.key)! }));
    const upToNow = judged.filter(({ step }) => step <= fresh.step);
    const doomed = new Set(expired(upToNow, this.policy).map(({ key }) => key));
    const unwanted = isKeeper ? own.filter((listed) => doomed.has(listed.key) || isReplaced(listed, fresh)) : [];
    await sharing.onEveryRank(this.#task, async () => {
      for (const listed of unwanted) await this.folder.remove(listed);
    });
    this.#warn(sharing, fresh, judged, lastBeforeNonFinite(upToNow)[0]);
  }

  get #task(): string {
    return `remove old checkpoints from ${this.folder.path}`;
  }

  /** What this rank sees, and what all see, with a verdict wherever every rank that sees the checkpoint has one. */
  async #survey(sharing: Sharing, fresh: Fresh, takesPart: boolean): Promise<{ own: Listed[]; found: Surveyed[] }> {
    const { folder, policy } = this;
    const fromStep = policy.keepLast === Number.POSITIVE_INFINITY ? fresh.step : 0;
    const listings = await sharing.onEveryRank(this.#task, async () =>
      (takesPart ? await listFolder(folder.path, fromStep) : []).map((listed) => ({
        ...listed,
        verdict: fresh.is(listed) ? fresh.verdict : folder.verdicts.get(versionOf(listed)),
      })),
    );
    const verdicts = new Map<string, Verdict | undefined>();
    for (const { key, verdict } of listings.flat()) {
      if (!verdicts.has(key) || !verdict) verdicts.set(key, verdict);
    }
    const found = mergeListings(listings).filter((each) => !isReplaced(each, fresh));
    return { own: listings[sharing.rank]!, found: found.map((each) => ({ ...each, verdict: verdicts.get(each.key) })) };
  }

  #warn(sharing: Sharing, { step, verdict }: Fresh, all: readonly Judged[], lastGood: Judged | undefined): void {
    const once = (topic: string, message: string): void => {
      if (!this.#warned.has(topic)) sharing.warn(message);
      this.#warned.add(topic);
    };
    const later = all.find((checkpoint) => checkpoint.step > step && checkpoint.isSound);
    const advice = "move it away if it is from another run";
    // runElastic goes by commits, where a checkpoint gives them.
    const commits =
      later && this.folder.commitCount !== undefined ? peek(later.files[0]!.path)?.commitCount : undefined;
    const isPreferred = commits === undefined || commits > this.folder.commitCount!;
    if (later && isPreferred) once("later", `saved step ${step}, but a restart would prefer ${later.path}; ${advice}`);
    if (!lastGood) return;
    const before = new Set(lastGood.nonFinite);
    const names = listOf(verdict.nonFinite!.filter((name) => !before.has(name)));
    const comfort = `${lastGood.path} is from before that, and is kept`;
    once(lastGood.key, `step ${step} has NaN or an infinity in ${names}; ${comfort}`);
  }
}

function isReplaced(checkpoint: Listed, fresh: Fresh): boolean {
  return checkpoint.step === fresh.step && !fresh.is(checkpoint);
}

async function judge({ path, files }: Candidate, sharing: Sharing): Promise<Verdict> {
  const byRank = await sharing.onEveryRank(`check ${path}`, async () => {
    const reports: FileReport[] = [];
    for (const file of files) if (file.reader === sharing.rank) reports.push(await inspectFile(file.path));
    return reports;
  });
  const sound = byRank.flat().flatMap((report) => ("damage" in report ? [] : report));
  const extents = sound.flatMap((report) => report.extents);
  if (sound.length < files.length || firstGap(sound[0]!.tensors, extents)) return { isSound: false };
  return { isSound: true, score: sound[0]!.score, nonFinite: [...new Set(sound.flatMap((each) => each.nonFinite))] };
}
