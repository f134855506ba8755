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
 * For each member that is not finite in the newest checkpoint, the last one in which it was, and the last one that is
 * all finite. Going by member protects a state that is never all finite, such as one with a mask of -Infinity.
 */
export function lastBeforeNonFinite<T extends Ranked & Verdict>(checkpoints: readonly T[]): T[] {
  const [newest, ...earlier] = soundNewestFirst(checkpoints);
  let spoiled = newest?.nonFinite ?? [];
  const found: T[] = [];
  for (const checkpoint of spoiled.length > 0 ? earlier : []) {
    const nonFinite = new Set(checkpoint.nonFinite);
    if (nonFinite.size === 0) return [...found, checkpoint];
    if (spoiled.some((name) => !nonFinite.has(name))) found.push(checkpoint);
    spoiled = spoiled.filter((name) => nonFinite.has(name));
  }
  return found;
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
