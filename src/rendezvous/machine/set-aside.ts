// Which nodes the job keeps out. blame.ts decides whom it objects to for failures.
import { exitCodeOf } from "../failures.js";
import type { Exclusion } from "../protocol.js";
import { type Job, type Node, record, type Step, setAlarm, updateNode } from "./state.js";

/** A node that kept dropping out is trusted again once it has stayed connected for this long. */
export const PROBATION_MS = 600_000;
/** Time for the other nodes to show that they can start the script, beyond twice what it took to fail. */
const PROOF_MS = 3000;
const DISMISSED_KEPT = 64;

function exclusionOf({ objection, report }: Node): Exclusion | undefined {
  const fault = report.health?.fault;
  if (fault === undefined || (objection && !isAdvisory(objection))) return objection;
  return { cause: "unhealthy", reason: fault };
}

/** Such a node may still work, so a job that is short of nodes uses it. */
function isAdvisory({ cause }: Exclusion): boolean {
  return cause === "failing" || cause === "unstable";
}

/** Whether the node could be in the next generation, if only as a last resort. */
export function isUsable(node: Node): boolean {
  const exclusion = exclusionOf(node);
  return !node.leaving && !node.away && (!exclusion || isAdvisory(exclusion));
}

export function countNodes(job: Readonly<Job>, counts: (node: Node) => boolean): number {
  let count = 0;
  for (const node of job.nodes.values()) if (counts(node)) count++;
  return count;
}

function letBackIn(step: Step, node: Node, reason: string): void {
  const { id, host, pid } = node.info;
  updateNode(step.job, node, { setAside: undefined });
  record(step, { type: "readmitted", host, pid, reason }, id);
}

/** Forgets everything that the job holds against a node. A failing health check still keeps it out. */
export function pardon(step: Step, before: Node, reason: string): void {
  const node = updateNode(step.job, before, { objection: undefined, strikes: [], dropouts: [] });
  if (node.setAside && !exclusionOf(node)) letBackIn(step, node, reason);
}

function endProbation(step: Step, node: Node): void {
  if (node.objection?.cause !== "unstable" || node.away) return;
  if (step.now < node.joinedAt + PROBATION_MS) setAlarm(step, node.joinedAt + PROBATION_MS);
  else pardon(step, node, `it has stayed connected for ${PROBATION_MS / 60_000} minutes`);
}

/**
 * A node that cannot start the script will not mend by waiting. Its agent is told to exit, with its own failure, once the
 * job has shown that it can run without it.
 */
export function dismissNonStarters(step: Step): void {
  const { job, now } = step;
  const { phase, run, restarts } = job;
  const hasSucceeded = phase.name === "ended" && phase.outcome.status === "succeeded";
  if (phase.name !== "running" && !hasSucceeded) return;
  for (const node of job.nodes.values()) {
    const { setAside, info, report, failedAfterMs = 0 } = node;
    if (setAside?.cause !== "cannotStart" || node.dismissal || info.hostsServer) continue;
    const provenAt = run.startedAt + 2 * failedAfterMs + PROOF_MS;
    if (!hasSucceeded && now < provenAt) {
      setAlarm(step, provenAt);
      continue;
    }
    const { failures } = report;
    const reason = "this node cannot start the script, so the job has gone on without it";
    const dismissal = {
      status: "failed",
      exitCode: failures[0] ? exitCodeOf(failures[0]) : 1,
      reason,
      restarts,
      failures,
    } as const;
    job.dismissed = [...job.dismissed.slice(1 - DISMISSED_KEPT), updateNode(job, node, { leaving: true, dismissal })];
  }
}

/** The nodes under suspicion that the job needs to reach its minimum: those that have been no trouble for longest. */
function lastResorts(job: Job): Node[] {
  // A member that is reconnecting counts, since the job waits for it.
  const isCounted = (node: Node): boolean => !node.leaving && !exclusionOf(node) && !(node.away && !node.assignment);
  const shortfall = job.settings.minNodes - countNodes(job, isCounted);
  if (shortfall <= 0) return [];
  const lastTrouble = ({ strikes, dropouts }: Node): number =>
    Math.max(strikes.at(-1)?.time ?? 0, dropouts.at(-1) ?? 0);
  const suspects = [...job.nodes.values()].filter((node) => node.objection && isUsable(node));
  return suspects.sort((a, b) => lastTrouble(a) - lastTrouble(b)).slice(0, shortfall);
}

/** Brings each node's `setAside` up to date, and records every change. */
export function reviewNodes(step: Step): void {
  const { job } = step;
  for (const node of job.nodes.values()) endProbation(step, node);
  const isGathering = job.phase.name === "gathering";
  const needed = new Set(isGathering ? lastResorts(job) : []);
  for (const node of job.nodes.values()) {
    const exclusion = exclusionOf(node);
    const isNeeded = isGathering ? needed.has(node) : node.assignment && exclusion && isAdvisory(exclusion);
    if (exclusion && !isNeeded) {
      if (node.setAside?.cause === exclusion.cause) continue;
      const { id, host, pid } = node.info;
      updateNode(job, node, { setAside: exclusion });
      record(step, { type: "setAside", host, pid, ...exclusion }, id);
      // The next generation will differ from those that failed, so there is no reason to put it off.
      if (node.assignment) job.restartAt = Number.NEGATIVE_INFINITY;
    } else if (node.setAside) {
      const hasRecovered = node.setAside.cause === "unhealthy";
      letBackIn(step, node, hasRecovered ? "its health check passes" : "the job has too few nodes without it");
    }
  }
}

/** The generation after whose end a health check must have begun, if it is to count. */
export function healthCheckRound({ phase, highestGeneration }: Readonly<Job>): number {
  return phase.name === "running" ? highestGeneration - 1 : highestGeneration;
}

export function needsHealthCheck(job: Readonly<Job>, { info, report }: Node): boolean {
  return info.hasHealthCheck === true && (report.health?.round ?? -1) < healthCheckRound(job);
}
