/** One message of the log-step exchange. */
export interface Message {
  from: number;
  to: number;
  /** A `partial` is combined with what the receiver has, `last` completes the result, and `result` hands it on. */
  carries: "partial" | "last" | "result";
}

/** Where a group's ranks are, which alone decides who talks to whom. Transports have no say, so sums never vary. */
export interface Layout {
  rank: number;
  size: number;
  /** The ranks of each node, or each rank alone if there is one node. The first of a team leads it. */
  teams: number[][];
  /** Every rank, team by team. */
  ring: number[];
  /** The log-step exchange, after which every rank has heard, at some remove, from every other. */
  rounds: Message[][];
  /** A few ranks on one node, who all talk to each other directly. */
  isMesh: boolean;
}

/** Beyond this, the links would take too much shared memory. */
const MAX_MESH_SIZE = 8;

export function powersOfTwoBelow(limit: number): number[] {
  const powers = [];
  for (let power = 1; power < limit; power *= 2) powers.push(power);
  return powers;
}

/** A binomial tree up each team, recursive doubling among the leaders, and the same tree down. */
function logStepRounds(teams: number[][]): Message[][] {
  const leaders = teams.map((team) => team[0]!);
  const core = leaders.slice(0, powersOfTwoBelow(leaders.length + 1).at(-1));
  const inward = powersOfTwoBelow(Math.max(...teams.map((team) => team.length))).map((distance) =>
    teams.flatMap((team) =>
      team.flatMap((from, place): Message[] =>
        place % (2 * distance) === distance ? [{ from, to: team[place - distance]!, carries: "partial" }] : [],
      ),
    ),
  );
  // Doubling needs a power of two, so each leader beyond that goes through one that is within.
  inward.push(leaders.slice(core.length).map((from, place) => ({ from, to: core[place]!, carries: "partial" })));
  const doubling = powersOfTwoBelow(core.length).map((distance) => {
    const carries = 2 * distance === core.length ? "last" : "partial";
    return core.map((from, place): Message => ({ from, to: core[place ^ distance]!, carries }));
  });
  const outward = inward.map((round) =>
    round.map(({ from, to }): Message => ({ from: to, to: from, carries: "result" })),
  );
  return [...inward, ...doubling, ...outward.reverse()];
}

/** `nodes` names the node of each rank. */
export function layoutOf(rank: number, nodes: readonly string[]): Layout {
  const byNode = new Map<string, number[]>();
  for (const [member, node] of nodes.entries()) {
    if (!byNode.get(node)?.push(member)) byNode.set(node, [member]);
  }
  const teams = byNode.size > 1 ? [...byNode.values()] : nodes.map((_, member) => [member]);
  const isMesh = byNode.size === 1 && nodes.length > 1 && nodes.length <= MAX_MESH_SIZE;
  return { rank, size: nodes.length, teams, ring: teams.flat(), rounds: logStepRounds(teams), isMesh };
}

/** The same circle, starting at `first`. */
export function rotate(circle: readonly number[], first: number): number[] {
  const place = circle.indexOf(first);
  return [...circle.slice(place), ...circle.slice(0, place)];
}

/** The peers with which this rank exchanges large messages. */
export function bulkPeers({ rank, ring, teams, isMesh }: Layout): number[] {
  if (isMesh) return ring.filter((peer) => peer !== rank);
  const circles = [ring, teams.map((team) => team[0]!)].filter((circle) => circle.length > 1 && circle.includes(rank));
  return circles.map((circle) => rotate(circle, rank)).flatMap((circle) => [circle[1]!, circle.at(-1)!]);
}

export function logStepPeers({ rank, rounds }: Layout): number[] {
  return rounds.flat().flatMap(({ from, to }) => (from === rank ? [to] : []));
}
