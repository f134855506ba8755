import type { Suspect } from "./culprit.js";
import type { Call } from "./telemetry.js";

/**
 * For each rank, and each of its unfinished calls that somebody has yet to make, who that is. Ranks in the same call
 * share one list, which keeps the graph linear in the size of the job.
 */
export type WaitGraph = Map<Suspect, Suspect[][]>;

export function waitGraph(ranks: readonly Suspect[]): WaitGraph {
  const byRank = new Map(ranks.map((suspect) => [suspect.rank, suspect]));
  const absentees = new Map<string, Suspect[]>();
  const awaitedIn = (call: Call): Suspect[] => {
    if (call.peer !== undefined) return byRank.has(call.peer) ? [byRank.get(call.peer)!] : [];
    const key = `${call.sequence} ${call.group}`;
    if (!absentees.has(key)) {
      const behind = ranks.filter((rank) => hasYetToMake(call, rank));
      absentees.set(key, behind);
    }
    return absentees.get(key)!;
  };
  const waitsOf = ({ calls }: Suspect): Suspect[][] =>
    calls
      .filter(({ isPending }) => isPending)
      .map(awaitedIn)
      .filter((awaited) => awaited.length > 0);
  return new Map(ranks.map((rank) => [rank, waitsOf(rank)]));
}

/** A subgroup's members are known only by their having called it. */
function hasYetToMake({ group, sequence = 0 }: Call, { calls }: Suspect): boolean {
  const last = calls.findLast((call) => call.group === group && call.sequence !== undefined);
  return last ? last.sequence! < sequence : group === "";
}

/** Ranks, all from `among`, each of which waits for the next. */
export function findCycle(graph: WaitGraph, among: readonly Suspect[]): Suspect[] | undefined {
  const unvisited = new Set(among);
  for (const start of unvisited) {
    const path = new Set<Suspect>();
    let rank: Suspect | undefined = start;
    while (rank && unvisited.delete(rank)) {
      path.add(rank);
      rank = graph.get(rank)![0]?.find((next) => unvisited.has(next) || path.has(next));
    }
    if (rank) return [...path].slice([...path].indexOf(rank));
  }
  return undefined;
}
