import { formatSeconds } from "../../common/deadline.js";
import { countOf, listOf } from "../../common/wording.js";
import { needsHealthCheck } from "./set-aside.js";
import { type Job, type Node, nameOf } from "./state.js";

/** Nodes that were in the job before, as after a partition or a change of server, come back close together. */
const RETURNING_LAST_CALL_MS = 2000;
/** Each arrival renews the last call, but a node that keeps rejoining must not hold the job up for ever. */
const MAX_LAST_CALLS = 3;

export type Quorum =
  /** Previous members in rank order, then newcomers by age. */
  | { state: "formed"; nodes: Node[]; newcomers: number }
  | { state: "lastCall"; reason: string; until: number }
  | { state: "short" | "blocked"; reason: string };

function explainShortfall(job: Job, present: readonly Node[]): string {
  const { minNodes, maxNodes } = job.settings;
  const parts = [
    `waiting for ${countOf(minNodes - present.length, "more node")} (${present.length} of ${minNodes} here)`,
  ];
  const ranks = new Set(present.map(({ info }) => info.nodeRank));
  if (!ranks.has(undefined)) {
    const missing = Array.from({ length: maxNodes }, (_, rank) => rank).filter((rank) => !ranks.has(rank));
    parts.push(`missing node ${missing.length === 1 ? "rank" : "ranks"}: ${listOf(missing)}`);
  }
  if (job.departed.length > 0) parts.push(`gone: ${listOf(job.departed)}`);
  const setAside = [...job.nodes.values()].filter((node) => node.setAside);
  if (setAside.length > 0) {
    parts.push(`set aside: ${listOf(setAside.map((node) => `${nameOf(node.info)}, as ${node.setAside!.reason}`))}`);
  }
  if (present.length > 0) parts.push(`here: ${listOf(present.map(({ info }) => nameOf(info)))}`);
  return parts.join("; ");
}

function endOfLastCall(job: Job, members: number, newcomers: readonly Node[]): number {
  const { lastCallMs, minNodes } = job.settings;
  const renewed = newcomers.reduce((latest, { joinedAt, report }) => {
    const patience = report.generation > 0 ? Math.min(lastCallMs, RETURNING_LAST_CALL_MS) : lastCallMs;
    return Math.max(latest, joinedAt + patience);
  }, 0);
  const begunBy = newcomers[Math.max(minNodes - members - 1, 0)]!;
  return Math.min(renewed, begunBy.joinedAt + MAX_LAST_CALLS * lastCallMs);
}

/**
 * The workers that outlived the last server hold the newest state, so a new server does not start without them just
 * because spares, which have nothing to stop, came back sooner.
 */
function waitForSurvivors(job: Job, now: number): Quorum | undefined {
  const nodes = [...job.nodes.values()];
  const survivors = nodes.filter(
    ({ report, leaving, away }) => report.generation === job.highestGeneration && !leaving && !away,
  );
  const busy = survivors.filter(({ report }) => report.state !== "idle").map(({ info }) => nameOf(info));
  if (busy.length > 0) return { state: "blocked", reason: `waiting for ${listOf(busy)} to stop` };
  const until = (nodes[0]?.joinedAt ?? now) + RETURNING_LAST_CALL_MS;
  if (survivors.length > 0 || now >= until) return undefined;
  return {
    state: "lastCall",
    reason: `waiting for the nodes of generation ${job.highestGeneration} to come back`,
    until,
  };
}

/** Who would be in a generation that started now, or why none can. */
export function findQuorum(job: Job, now: number): Quorum {
  const { minNodes, maxNodes, lastCallMs } = job.settings;
  const isRunning = job.phase.name === "running";
  const members: Node[] = [];
  const newcomers: Node[] = [];
  for (const node of job.nodes.values()) {
    if (node.leaving || node.setAside) continue;
    if (node.assignment) members.push(node);
    // Training is not interrupted for a node that may yet turn out to be unhealthy.
    else if (!node.away && node.report.state === "idle" && !(isRunning && needsHealthCheck(job, node)))
      newcomers.push(node);
  }
  const isTakeover = job.run.size === 0 && job.highestGeneration > 0;
  if (isTakeover) newcomers.sort((a, b) => b.report.generation - a.report.generation);
  newcomers.splice(maxNodes - members.length);
  members.sort((a, b) => a.assignment!.groupRank - b.assignment!.groupRank);
  const nodes = [...members, ...newcomers];

  const away = members.filter((node) => node.away).map(({ info }) => nameOf(info));
  if (away.length > 0) return { state: "blocked", reason: `waiting for ${listOf(away)} to reconnect` };
  if (nodes.length < minNodes) return { state: "short", reason: explainShortfall(job, nodes) };

  const delay = isTakeover && waitForSurvivors(job, now);
  if (delay) return delay;
  // Survivors that are enough by themselves have stopped training already, so they wait for nobody.
  const isRecovery = !isRunning && members.length >= minNodes;
  if (!isRecovery && newcomers.length > 0 && nodes.length < maxNodes) {
    const until = endOfLastCall(job, members.length, newcomers);
    const reason = `${nodes.length} of at most ${maxNodes} nodes are here; waiting up to ${formatSeconds(lastCallMs)} for more (last_call_timeout)`;
    if (now < until) return { state: "lastCall", reason, until };
  }
  const unchecked = isRunning ? [] : nodes.filter((node) => needsHealthCheck(job, node));
  if (unchecked.length > 0) {
    const names = listOf(unchecked.map(({ info }) => nameOf(info)));
    return { state: "blocked", reason: `waiting for the health check on ${names}` };
  }
  return { state: "formed", nodes, newcomers: newcomers.length };
}
