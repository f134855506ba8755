import type { Hang } from "../machine/state.js";
import { type Failure, RENDEZVOUS_LIMITS } from "../protocol.js";
import { findCulprits, isGuess, looksHung } from "./culprit.js";
import { writeHangReport } from "./hang-report.js";
import type { RankVitals } from "./messages.js";
import type { Suspect } from "./wait-graph.js";

/** An agent answers within 2 s. One that does not is dying, and its heartbeats will show that. */
const ANSWER_WITHIN_MS = 10_000;
const MAX_PAUSE_MS = 10_000;

/** One generation's search for a hang: a cheap check of the vitals, then evidence from every node, then a verdict. */
export class HangInquiry {
  #probe = 0;
  #awaited = new Set<string>();
  #evidence: Suspect[][] = [];
  #nextProbeAt = 0;
  #liveRanks = 0;
  #hasTimedOut = false;

  /** Without `timeoutMs`, only a worker's own timeout starts a search. */
  constructor(private readonly timeoutMs: number = Number.POSITIVE_INFINITY) {}

  /** The number of a probe to send to `nodeIds`, if one is called for. */
  consider(ranks: readonly RankVitals[], nodeIds: readonly string[], now: number): number | undefined {
    if (this.#hasTimedOut) return undefined;
    // A rank that finishes is progress. It may have been the only one that showed any, so the others start afresh.
    if (ranks.length < this.#liveRanks) {
      this.#awaited.clear();
      this.#nextProbeAt = now + this.timeoutMs;
    }
    this.#liveRanks = ranks.length;
    if (now < this.#nextProbeAt || !looksHung(ranks, this.timeoutMs)) return undefined;
    return this.#begin(nodeIds, now);
  }

  /** A worker has given up waiting for another. The first to do so calls for a probe, to find out for whom. */
  considerTimeout(nodeIds: readonly string[], now: number): number | undefined {
    if (this.#hasTimedOut) return undefined;
    this.#hasTimedOut = true;
    return this.#begin(nodeIds, now);
  }

  #begin(nodeIds: readonly string[], now: number): number {
    this.#awaited = new Set(nodeIds);
    this.#evidence = [];
    this.#nextProbeAt = now + ANSWER_WITHIN_MS;
    return ++this.#probe;
  }

  /** Gives the hang, if this answer is the last and there is one. */
  hear(nodeId: string, probe: number, ranks: Suspect[], now: number): Hang | undefined {
    if (probe !== this.#probe || !this.#awaited.delete(nodeId)) return undefined;
    this.#evidence.push(ranks);
    if (this.#awaited.size > 0) return undefined;
    this.#nextProbeAt = now + Math.min(this.timeoutMs / 2, MAX_PAUSE_MS);
    const all = this.#evidence.splice(0).flat();
    const timeoutMs = this.#hasTimedOut ? undefined : this.timeoutMs;
    if (timeoutMs !== undefined && all.filter(({ exit }) => !exit).length < this.#liveRanks) return undefined;
    const verdict = findCulprits(all, timeoutMs ?? 0);
    // The worker's own error says more than a guess would.
    if (!verdict || (this.#hasTimedOut && ["outlier", "quietest"].includes(verdict.basis))) return undefined;
    const { rank, localRank, host, pid, quietMs, exit } = verdict.culprits[0]!;
    const message = writeHangReport(verdict, all, timeoutMs);
    const how: Pick<Failure, "kind" | "exitCode" | "guess"> =
      exit === "finished"
        ? { kind: "worker", exitCode: 0 }
        : { kind: "hang", guess: isGuess(verdict, all) || undefined };
    return {
      failure: { ...how, rank, localRank, host, pid, message, time: now - quietMs },
      ranks: verdict.culprits.slice(0, RENDEZVOUS_LIMITS.workersPerNode).map((culprit) => culprit.rank),
    };
  }
}
