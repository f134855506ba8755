// In a collective every rank waits for the last to arrive, so a straggler is a rank that waits less than the rest do.

import type { Straggler } from "./messages.js";
import type { CollectiveTotals } from "./telemetry.js";

/** Only ranks that time their waits can be compared. */
export type TimedTotals = CollectiveTotals & { waitedMs: number };

/** The share of the job's time that a rank must waste. Ranks on a busy machine differ by less than this. */
const NAMED_FROM_SHARE = 0.2;
/** One pause, as for a checkpoint, can touch two windows. */
const WINDOWS_IN_A_ROW = 3;
const MIN_WINDOW_MS = 700;
const MIN_WINDOW_CALLS = 2;

export interface Pace {
  /** Where the window that is now open began. */
  since: TimedTotals;
  /** The part of the last window that this rank spent in collectives. */
  waitingShare?: number;
  /** Windows in a row in which it was slow, and what those cost. */
  streak: number;
  streakLostMs: number;
  /** The cost of all its streaks that were long enough to count. */
  lostMs: number;
  /** What it wasted of the last window, if it is a straggler now. */
  share?: number | undefined;
}

/** Takes each live rank's latest totals. Gives `paces` itself back until every rank has filled a window. */
export function updatePaces(
  paces: ReadonlyMap<number, Pace>,
  latest: ReadonlyMap<number, TimedTotals>,
): ReadonlyMap<number, Pace> {
  const ranks = [...latest];
  if (ranks.some(([rank]) => !paces.has(rank))) {
    return new Map(ranks.map(([rank, since]) => [rank, { since, streak: 0, streakLostMs: 0, lostMs: 0 }]));
  }
  const windows = ranks.map(([rank, totals]) => {
    const pace = paces.get(rank)!;
    const spanMs = totals.atMs - pace.since.atMs;
    const waitingShare = Math.min(Math.max((totals.waitedMs - pace.since.waitedMs) / spanMs, 0), 1);
    return { rank, pace, totals, spanMs, waitingShare, calls: totals.calls - pace.since.calls };
  });
  if (windows.length === 0) return paces;
  if (windows.some(({ spanMs, calls }) => spanMs < MIN_WINDOW_MS || calls < MIN_WINDOW_CALLS)) return paces;

  const usualShare = windows.map(({ waitingShare }) => waitingShare).sort((a, b) => a - b)[windows.length >> 1]!;
  return new Map(
    windows.map(({ rank, pace, totals, spanMs, waitingShare }) => [
      rank,
      { ...afterWindow(pace, usualShare - waitingShare, spanMs), since: totals, waitingShare },
    ]),
  );
}

function afterWindow(pace: Pace, share: number, spanMs: number): Omit<Pace, "since"> {
  if (share < NAMED_FROM_SHARE) return { streak: 0, streakLostMs: 0, lostMs: pace.lostMs };
  const streak = pace.streak + 1;
  const streakLostMs = pace.streakLostMs + share * spanMs;
  if (streak < WINDOWS_IN_A_ROW) return { streak, streakLostMs, lostMs: pace.lostMs };
  return { streak, streakLostMs: 0, lostMs: pace.lostMs + streakLostMs, share };
}

export function describeStraggler({ rank, host, pid, lostSeconds, share }: Straggler): string {
  const cost = `${Math.round(share * 100)}% of the time, ${lostSeconds.toFixed(1)} s so far`;
  return `rank ${rank} (${host}, pid ${pid}) is a straggler: the others wait for it ${cost}`;
}
