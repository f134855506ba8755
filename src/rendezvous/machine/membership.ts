import { formatSeconds } from "../../common/deadline.js";
import type { Failure, Report } from "../protocol.js";
import { holderOfNodeRank, noticesFor, reasonToRefuse } from "./admission.js";
import { beginStop, noteFailures } from "./phases.js";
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
  if (!node.assignment || node.succeeded) return;
  const earlier = step.job.failures.get(node.info.id) ?? [];
  noteFailures(step, node.info.id, [...earlier, nodeFailure(node, what, since)]);
}

export function applyReport(step: Step, before: Node, report: Report): void {
  const { job } = step;
  const node = updateNode(job, before, { report });
  if (node.assignment?.generation !== report.generation || report.state === "running") return;
  if (report.state === "succeeded") {
    if (!node.succeeded) job.unfinished--;
    updateNode(job, node, { succeeded: true });
  } else if (report.failures.length > 0) {
    noteFailures(step, node.info.id, report.failures);
  } else if (job.phase.name === "running" && !node.succeeded) {
    noteFailures(step, node.info.id, [
      nodeFailure(node, "lost touch with the server and stopped its workers", step.now),
    ]);
  }
}

export function leave(step: Step, node: Node): void {
  updateNode(step.job, node, { leaving: true });
  if (step.job.phase.name === "running" && node.assignment && !node.succeeded) {
    beginStop(step, "resize", `${nameOf(node.info)} is leaving`);
  }
}

export function join(step: Step, event: Extract<Event, { type: "join" }>): void {
  const { job, now } = step;
  const { node: info, settings, report, progress } = event;
  let node = job.nodes.get(info.id);
  if (!node) {
    const reason = reasonToRefuse(job, info, settings);
    if (reason) {
      step.effects.push({ type: "refuse", nodeId: info.id, reason });
      return;
    }
    const predecessor = holderOfNodeRank(job, info);
    if (predecessor) lose(step, predecessor, "was replaced by a new agent", predecessor.disconnectedAt!);
    node = { info, report, joinedAt: now, leaving: false };
    record(step, { type: "nodeJoined", host: info.host, pid: info.pid });
  }
  // Survivors of an earlier server bring the job's counters with them.
  job.highestGeneration = Math.max(job.highestGeneration, report.generation, progress?.generation ?? 0);
  job.restarts = Math.max(job.restarts, Math.min(progress?.restarts ?? 0, job.settings.maxRestarts));
  step.effects.push({ type: "admit", nodeId: info.id, notices: noticesFor(job, settings) });
  node = updateNode(job, node, { disconnectedAt: undefined, told: undefined });
  if (event.leaving) leave(step, node);
  applyReport(step, job.nodes.get(info.id)!, report);
}

export function disconnect(step: Step, node: Node): void {
  const hasHeardTheEnd = node.told?.kind === "end";
  if (node.leaving || hasHeardTheEnd) remove(step, node, "nodeLeft");
  else updateNode(step.job, node, { disconnectedAt: node.disconnectedAt ?? step.now });
}

export function fallSilent(step: Step, node: Node): void {
  const { silenceMs } = node.info;
  lose(step, node, `sent no heartbeat for ${formatSeconds(silenceMs)}`, step.now - silenceMs);
}

export function dropOverdueNodes(step: Step): void {
  for (const node of step.job.nodes.values()) {
    if (node.disconnectedAt === undefined) continue;
    const deadline = node.disconnectedAt + RECONNECT_GRACE_MS;
    if (step.now < deadline) setAlarm(step, deadline);
    else lose(step, node, "died or lost its connection", node.disconnectedAt);
  }
}
