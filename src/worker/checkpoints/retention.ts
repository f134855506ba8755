export interface Retention {
  keepLast: number;
  keepBest: number;
  best: "lowest" | "highest";
}

export interface Ranked {
  step: number;
  score?: number | undefined;
}

/** Those that have a score, best first. Of equal scores, the later step wins. */
export function byScore<T extends Ranked>(checkpoints: readonly T[], best: Retention["best"]): T[] {
  const sign = best === "lowest" ? 1 : -1;
  return checkpoints
    .filter(({ score }) => score !== undefined && !Number.isNaN(score))
    .sort((a, b) => sign * (a.score! - b.score!) || b.step - a.step);
}

/** What retention needs to know of a checkpoint. */
export interface Verdict {
  isSound: boolean;
  score?: number | undefined;
  /** The members that hold NaN or an infinity. */
  nonFinite?: readonly string[];
}

/**
 * The checkpoints that have fewer non-finite members than every later one, newest first. The last finite checkpoint is
 * among them. Counting also protects a state that is never all finite, such as one with a mask of -Infinity.
 */
export function lastBeforeNonFinite<T extends Ranked & Verdict>(checkpoints: readonly T[]): T[] {
  const count = (checkpoint: T): number => checkpoint.nonFinite?.length ?? 0;
  const found: T[] = [];
  for (const checkpoint of soundNewestFirst(checkpoints)) {
    if (found.length === 0 || count(checkpoint) < count(found.at(-1)!)) found.push(checkpoint);
  }
  return found.slice(1);
}

/** Damaged files take no good one's place, and stay for inspection until enough good ones have followed them. */
export function expired<T extends Ranked & Verdict>(checkpoints: readonly T[], policy: Retention): T[] {
  const sound = soundNewestFirst(checkpoints);
  const oldestRecentStep = sound[policy.keepLast - 1]?.step ?? 0;
  const kept = new Set([...byScore(sound, policy.best).slice(0, policy.keepBest), ...lastBeforeNonFinite(sound)]);
  return checkpoints.filter((checkpoint) => checkpoint.step < oldestRecentStep && !kept.has(checkpoint));
}

function soundNewestFirst<T extends Ranked & Verdict>(checkpoints: readonly T[]): T[] {
  return checkpoints.filter(({ isSound }) => isSound).sort((a, b) => b.step - a.step);
}
