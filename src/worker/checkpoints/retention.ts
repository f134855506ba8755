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

/** Damaged files take no good one's place, and stay for inspection until enough good ones have followed them. */
export function expired<T extends Ranked & { isSound: boolean }>(checkpoints: readonly T[], policy: Retention): T[] {
  const sound = checkpoints.filter(({ isSound }) => isSound).sort((a, b) => b.step - a.step);
  const oldestRecentStep = sound[policy.keepLast - 1]?.step ?? 0;
  const best = new Set(byScore(sound, policy.best).slice(0, policy.keepBest));
  return checkpoints.filter((checkpoint) => checkpoint.step < oldestRecentStep && !best.has(checkpoint));
}
