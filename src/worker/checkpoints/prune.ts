// Applies the retention policy after a save.
import { listOf } from "../../common/wording.js";
import { firstGap } from "../state/shards.js";
import type { CheckpointFolder } from "./folder.js";
import type { FileReport } from "./format.js";
import { inspectFile } from "./io.js";
import { type Candidate, type Listed, listFolder, mergeListings } from "./listing.js";
import { expired, lastBeforeNonFinite, type Retention, type Verdict } from "./retention.js";
import type { Sharing } from "./sharing.js";

/** The checkpoint that has just been saved. */
export interface Fresh {
  step: number;
  is(checkpoint: Listed): boolean;
  verdict: Verdict;
}

type Judged = Candidate & Verdict;

export class Pruner {
  readonly #warned = new Set<string>();

  constructor(
    private readonly folder: CheckpointFolder,
    private readonly policy: Retention,
  ) {}

  /** Every rank that wrote calls it. Of those that share a disk, one is its keeper, and does the removing. */
  async prune(sharing: Sharing, fresh: Fresh, isKeeper: boolean): Promise<void> {
    const { folder, policy } = this;
    const task = `remove old checkpoints from ${folder.path}`;
    const fromStep = policy.keepLast === Number.POSITIVE_INFINITY ? fresh.step : 0;
    let own: Listed[] = [];
    const survey = async (takesPart: boolean): Promise<(Candidate & { verdict: Verdict | undefined })[]> => {
      const listings = await sharing.onEveryRank(task, async () => {
        own = takesPart ? await listFolder(folder.path, fromStep) : [];
        const verdictOn = (listed: Listed) =>
          fresh.is(listed) ? fresh.verdict : folder.verdicts.get(versionOf(listed));
        return own.map((listed) => ({ ...listed, verdict: verdictOn(listed) }));
      });
      const verdicts = new Map<string, Verdict | undefined>();
      for (const { key, verdict } of listings.flat())
        verdicts.set(key, verdicts.has(key) ? verdicts.get(key) && verdict : verdict);
      return mergeListings(listings).map((candidate) => ({ ...candidate, verdict: verdicts.get(candidate.key) }));
    };
    const isReplaced = (listed: Listed): boolean => listed.step === fresh.step && !fresh.is(listed);
    let found = await survey(isKeeper);
    // Checkpoints from before this run must be read, and all ranks share that work.
    if (sharing.worldSize > 1 && found.some((each) => !each.verdict && !isReplaced(each))) found = await survey(true);
    const judged: Judged[] = [];
    for (const candidate of found.filter((each) => !isReplaced(each))) {
      judged.push({ ...candidate, ...(candidate.verdict ?? (await judge(candidate, sharing))) });
    }
    const byKey = new Map(judged.map(({ key, isSound, score, nonFinite }) => [key, { isSound, score, nonFinite }]));
    folder.verdicts = new Map(
      own.flatMap((each) => (byKey.has(each.key) ? [[versionOf(each), byKey.get(each.key)!]] : [])),
    );

    const upToNow = judged.filter(({ step }) => step <= fresh.step);
    const doomed = new Set(expired(upToNow, policy).map(({ key }) => key));
    await sharing.onEveryRank(task, async () => {
      for (const listed of isKeeper ? own : [])
        if (doomed.has(listed.key) || isReplaced(listed)) await folder.remove(listed);
    });
    this.#warn(sharing, fresh, judged, lastBeforeNonFinite(upToNow)[0]);
  }

  #warn(sharing: Sharing, { step, verdict }: Fresh, all: readonly Judged[], lastGood: Judged | undefined): void {
    const once = (topic: string, message: string): void => {
      if (!this.#warned.has(topic)) sharing.warn(message);
      this.#warned.add(topic);
    };
    const later = all.find((checkpoint) => checkpoint.step > step && checkpoint.isSound);
    if (later) {
      once(
        "later",
        `saved step ${step}, but a restart would prefer ${later.path}; move it away if it is from another run`,
      );
    }
    if (!lastGood) return;
    const names = listOf(verdict.nonFinite!.filter((name) => !lastGood.nonFinite?.includes(name)));
    once(
      lastGood.key,
      `step ${step} has NaN or an infinity in ${names}; ${lastGood.path} is from before that, and is kept`,
    );
  }
}

/** Changes when any of the files does. */
function versionOf({ files }: Listed): string {
  return files.map(({ identity }) => identity).join();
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
