// Whether a job has hung, and whose fault that is. Pure functions over what every rank was last seen doing.
import type { RankVitals } from "./messages.js";
import { findCycle, findMismatch, type Suspect, waitGraph } from "./wait-graph.js";

export interface Verdict {
  /**
   * - `stopped`: by a signal or a debugger.
   * - `awaited`: others are in a call that it has not made, and it waits for nobody.
   * - `mismatch`: it made one call where more ranks, or as many, made another.
   * - `deadlock`: the culprits wait for one another.
   * - `outlier`: no call shows who waits for whom, but it is occupied differently from the rest.
   * - `quietest`: nothing tells the ranks apart but how long they have been silent.
   */
  basis: "stopped" | "awaited" | "mismatch" | "deadlock" | "outlier" | "quietest";
  /** Never empty. The first leads the report. */
  culprits: Suspect[];
}

/** Whether the verdict rests on no more than how the ranks compare. A rank that is alone leaves no doubt. */
export function isGuess({ basis }: Verdict, ranks: readonly Suspect[]): boolean {
  return (basis === "outlier" || basis === "quietest") && ranks.filter(({ exit }) => !exit).length > 1;
}

/**
 * Whether to gather evidence. One quiet rank is not enough, since many jobs print on rank 0 alone: it must also be
 * stopped, have a heartbeat to keep up, or perhaps be holding up a call.
 */
export function looksHung(ranks: readonly RankVitals[], timeoutMs: number): boolean {
  const stalled = ranks.filter(({ quietMs }) => quietMs >= timeoutMs);
  if (stalled.length === 0) return false;
  return (
    stalled.length === ranks.length ||
    stalled.some(({ hasHeartbeat, process }) => hasHeartbeat || process?.state === "stopped") ||
    ranks.some(({ pendingMs = 0 }) => pendingMs >= timeoutMs)
  );
}

/** Undefined if every quiet rank has an excuse, such as waiting for one that is making progress. */
export function findCulprits(ranks: readonly Suspect[], timeoutMs: number): Verdict | undefined {
  const isStalled = ({ quietMs, exit }: Suspect): boolean => quietMs >= timeoutMs || exit !== undefined;
  const stalled = ranks.filter(isStalled).sort(quietestFirst);
  if (stalled.length === 0) return undefined;
  const isAllStalled = stalled.length === ranks.length;

  const stopped = stalled.filter(({ process }) => process?.state === "stopped");
  if (stopped.length > 0) return { basis: "stopped", culprits: stopped };

  const graph = waitGraph(ranks);
  const longWaits = new Set(
    ranks.filter(({ pendingMs = 0 }) => isAllStalled || pendingMs >= timeoutMs).flatMap((rank) => graph.get(rank)!),
  );
  const awaited = new Set([...longWaits].flat());
  const holdouts = stalled.filter(
    (rank) => awaited.has(rank) && graph.get(rank)!.length === 0 && rank.exit !== "failed",
  );
  // A rank that is stuck in a call on which the ranks disagree falls behind for that reason.
  const mismatch = findMismatch(stalled);
  const isExplained = holdouts.every(({ calls }) => calls.some(({ isPending }) => isPending));
  if (mismatch && isExplained) return { basis: "mismatch", culprits: mismatch[0]!.ranks };
  if (holdouts.length > 0) return { basis: "awaited", culprits: holdouts };

  const cycle = findCycle(graph, stalled);
  if (cycle) return { basis: "deadlock", culprits: cycle };

  const live = ranks.filter(({ exit }) => !exit);
  const outsideCalls = live.filter(({ pendingMs }) => pendingMs === undefined);
  if (isAllStalled && live.length > 0) return guessAmong(outsideCalls.length > 0 ? outsideCalls : live);
  // Ranks that wait for one with no heartbeat lose their own a moment later, so the nearly stalled are compared too.
  const fading = outsideCalls.filter(({ hasHeartbeat, quietMs }) => hasHeartbeat && quietMs >= timeoutMs / 2);
  const guess = fading.length > 0 ? guessAmong(fading) : undefined;
  return guess && isStalled(guess.culprits[0]!) ? guess : undefined;
}

function quietestFirst(a: Suspect, b: Suspect): number {
  return b.quietMs - a.quietMs || a.rank - b.rank;
}

function occupationOf({ mainThread, process }: Suspect): string {
  if (mainThread && mainThread.state !== "python") return mainThread.state;
  return process?.state === "sleeping" ? `sleeping ${process.waitChannel}` : `${process?.state}`;
}

/** In order: none of these is how a process usually waits for a peer. NCCL's waiters do spin, but then most ranks do. */
const UNLIKE_WAITING = [/^uninterruptible/, /nanosleep/, /^(busy|running)/, /^blocked/];

function guessAmong(ranks: readonly Suspect[]): Verdict {
  const sorted = ranks.toSorted(quietestFirst);
  const sizes = new Map<string, number>();
  for (const occupation of sorted.map(occupationOf)) sizes.set(occupation, (sizes.get(occupation) ?? 0) + 1);
  if (sizes.size > 1) {
    const minority = sorted.filter((rank) => sizes.get(occupationOf(rank))! <= sorted.length / 2);
    const [unlike] = UNLIKE_WAITING.flatMap((sign) => minority.filter((rank) => sign.test(occupationOf(rank))));
    const outlier = unlike ?? (minority.length < sorted.length ? minority[0] : undefined);
    if (outlier) return { basis: "outlier", culprits: [outlier] };
  }
  return { basis: "quietest", culprits: [sorted[0]!] };
}
