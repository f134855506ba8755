import type { Placed, RankEvidence } from "./messages.js";
import type { Call } from "./telemetry.js";

export type Suspect = Placed<RankEvidence>;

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

/**
 * The earliest unfinished call at which ranks made different calls. Gives the ranks by what they called, the smallest
 * party first.
 */
export function findMismatch(ranks: readonly Suspect[]): { call: Call; ranks: Suspect[] }[] | undefined {
  const places = new Map<string, Map<string, { call: Call; ranks: Suspect[] }>>();
  const unfinished = new Map<string, number>();
  for (const rank of ranks) {
    for (const call of rank.calls) {
      if (call.signature === undefined) continue;
      const place = `${call.sequence} ${call.group}`;
      const parties = places.get(place) ?? new Map();
      if (!parties.has(call.signature)) parties.set(call.signature, { call, ranks: [] });
      parties.get(call.signature).ranks.push(rank);
      places.set(place, parties);
      if (call.isPending) unfinished.set(place, call.sequence ?? 0);
    }
  }
  const [place] = [...unfinished].sort((a, b) => a[1] - b[1]).find(([place]) => places.get(place)!.size > 1) ?? [];
  return place === undefined
    ? undefined
    : [...places.get(place)!.values()].sort((a, b) => a.ranks.length - b.ranks.length);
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
