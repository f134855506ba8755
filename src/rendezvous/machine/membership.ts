import { formatSeconds } from "../../common/deadline.js";
import type { Failure, Report } from "../protocol.js";
import { holderOfNodeRank, noticesFor, reasonToRefuse } from "./admission.js";
import { rememberLostNode, withDropout, withPastDropouts } from "./blame.js";
import { beginStop, noteFailures } from "./phases.js";
import { PREEMPTION_WINDOW_MS } from "./restart-policy.js";
import { countNodes, isUsable } from "./set-aside.js";
import { type Event, type Node, nameOf, record, type Step, setAlarm, updateNode } from "./state.js";

/** Long enough to ride out a brief break, and short enough to shrink within 5 s of an agent's death. */
export const RECONNECT_GRACE_MS = 3000;
const DEPARTURES_KEPT = 8;

function nodeFailure({ info }: Node, what: string, time: number): Failure {
  return { kind: "node", host: info.host, pid: info.pid, message: `node ${nameOf(info)} ${what}`, time };
}

function remove(step: Step, node: Node, type: "nodeLeft" | "nodeLost"): void {
  const { job } = step;
  job.nodes.delete(node.info.id);
  if (node.assignment) job.departed = [...job.departed, nameOf(node.info)].slice(-DEPARTURES_KEPT);
  record(step, { type, host: node.info.host, pid: node.info.pid });
}

function lose(step: Step, node: Node, what: string, since: number): void {
  remove(step, node, "nodeLost");
  step.effects.push({ type: "expel", nodeId: node.info.id });
  const wasWorking = node.assignment !== undefined && !node.succeeded;
  // A node that keeps dropping out while it is set aside stays set aside.
  rememberLostNode(step.job, wasWorking || node.setAside?.cause === "unstable" ? withDropout(step, node) : node);
  if (wasWorking) noteLoss(step, node, what, since);
}

function noteLoss(step: Step, node: Node, what: string, since: number): void {
  const { run } = step.job;
  step.job.run = { ...run, lostAt: Math.min(run.lostAt ?? since, since) };
  const earlier = step.job.failures.get(node.info.id) ?? [];
  noteFailures(step, node.info.id, [...earlier, nodeFailure(node, what, since)]);
}

export function applyReport(step: Step, before: Node, report: Report): void {
  const { job } = step;
  const node = updateNode(job, before, { report });
  if (node.assignment?.generation !== report.generation || report.state === "running") return;
  if (report.state === "succeeded") {
    if (node.succeeded) return;
    job.unfinished--;
    updateNode(job, node, { succeeded: true, succeededAt: step.now });
  } else if (report.failures.length > 0) {
    noteFailures(step, node.info.id, report.failures);
  } else if (job.phase.name === "running" && !node.succeeded) {
    noteLoss(
      step,
      updateNode(job, node, withDropout(step, node)),
      "lost touch with the server and stopped its workers",
      step.now,
    );
  }
}

/** Ends the running generation at its next commit, unless this node has no part in it any more. */
function stopFor(step: Step, node: Node, why: string): void {
  if (step.job.phase.name === "running" && node.assignment && !node.succeeded) {
    beginStop(step, "resize", `${nameOf(node.info)} ${why}`);
  }
}

/** Many scripts save and exit with 0 on SIGTERM. If that reached them before their agent, they only seem to have finished. */
function wasCutShort({ job, now }: Step, { succeeded, succeededAt }: Node): boolean {
  if (job.phase.name !== "running" || job.unfinished === 0 || !succeeded) return false;
  return now <= succeededAt! + PREEMPTION_WINDOW_MS && countNodes(job, isUsable) >= job.settings.minNodes;
}

export function leave(step: Step, before: Node): void {
  const { job } = step;
  let node = updateNode(job, before, { leaving: true });
  if (wasCutShort(step, node)) {
    node = updateNode(job, node, { succeeded: false });
    job.unfinished++;
  }
  if (node.assignment) job.run = { ...job.run, leftAt: job.run.leftAt ?? step.now };
  stopFor(step, node, "is leaving");
}

export function drain(step: Step, node: Node, reason: string): void {
  updateNode(step.job, node, { objection: { cause: "drained", reason } });
  stopFor(step, node, "is being drained");
}

export function join(step: Step, event: Extract<Event, { type: "join" }>): void {
  const { job, now } = step;
  const { node: info, settings, report, progress } = event;
  let node = job.nodes.get(info.id);
  if (!node) {
    const reason = reasonToRefuse(step, info, settings);
    if (reason) {
      step.effects.push({ type: "refuse", nodeId: info.id, reason });
      return;
    }
    const predecessor = holderOfNodeRank(step, info);
    if (predecessor) lose(step, predecessor, "was replaced by a new agent", predecessor.away!.since);
    if (info.nodeRank !== undefined) step.nodeRanks?.set(info.nodeRank, info.id);
    // An agent remembers that it was set aside, since the server that decided it may be gone.
    const objection = event.setAside?.cause === "unhealthy" ? undefined : event.setAside;
    node = withPastDropouts(step, {
      info,
      report,
      joinedAt: now,
      leaving: false,
      strikes: [],
      dropouts: [],
      objection,
    });
    record(step, { type: "nodeJoined", host: info.host, pid: info.pid });
  }
  // Survivors of an earlier server bring the job's counters with them.
  job.highestGeneration = Math.max(job.highestGeneration, report.generation, progress?.generation ?? 0);
  job.restarts = Math.max(job.restarts, Math.min(progress?.restarts ?? 0, job.settings.maxRestarts));
  step.effects.push({ type: "admit", nodeId: info.id, notices: noticesFor(job, info, settings) });
  node = updateNode(job, node, { away: undefined, told: undefined });
  if (event.leaving) leave(step, node);
  applyReport(step, job.nodes.get(info.id)!, report);
}

export function disconnect(step: Step, node: Node): void {
  const hasHeardTheEnd = node.told?.kind === "end";
  if (node.leaving || hasHeardTheEnd) remove(step, node, "nodeLeft");
  else updateNode(step.job, node, { away: node.away ?? { since: step.now, deadline: step.now + RECONNECT_GRACE_MS } });
}

export function fallSilent(step: Step, node: Node): void {
  const { job } = step;
  const { silenceMs } = node.info;
  if (node.assignment) job.run = { ...job.run, silent: job.run.silent + 1 };
  lose(step, node, `sent no heartbeat for ${formatSeconds(silenceMs)}`, step.now - silenceMs);
}

export function dropOverdueNodes(step: Step): void {
  for (const node of step.job.nodes.values()) {
    if (!node.away) continue;
    if (step.now < node.away.deadline) setAlarm(step, node.away.deadline);
    else lose(step, node, "died or lost its connection", node.away.since);
  }
}
