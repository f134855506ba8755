import { directNodes } from "./directives.js";
import { applyReport, disconnect, drain, dropOverdueNodes, fallSilent, join, leave } from "./membership.js";
import { end, noteHang, settle } from "./phases.js";
import { dismissNonStarters, pardon } from "./set-aside.js";
import { type Event, type Job, type Step, updateNode } from "./state.js";

/** Moves every deadline on by the time for which the server's process was stopped. */
function postponeDeadlines({ job }: Step, pausedMs: number): void {
  const { phase, run } = job;
  if (phase.name === "running") job.run = { ...run, startedAt: run.startedAt + pausedMs };
  if (phase.name === "gathering" && phase.shortSince !== undefined) {
    job.phase = { ...phase, shortSince: phase.shortSince + pausedMs };
  }
  for (const node of job.nodes.values()) {
    if (node.away) updateNode(job, node, { away: { ...node.away, deadline: node.away.deadline + pausedMs } });
  }
}

function apply(step: Step, event: Event): void {
  if (event.type === "join") {
    join(step, event);
    return;
  }
  if (event.type === "hang") {
    if (event.generation === step.job.generation) noteHang(step, event);
    return;
  }
  if (event.type === "resumed") {
    postponeDeadlines(step, event.pausedMs);
    return;
  }
  const node = step.job.nodes.get(event.nodeId);
  if (!node) return;
  if (event.type === "report") applyReport(step, node, event.report);
  else if (event.type === "leave") leave(step, node);
  else if (event.type === "disconnect") disconnect(step, node);
  else if (event.type === "silent") fallSilent(step, node);
  else if (event.type === "drain") drain(step, node, event.reason);
  else if (event.type === "readmit") pardon(step, node, "it was readmitted with tsrunctl");
  else if (step.job.phase.name !== "ended") {
    end(step, { status: "cancelled", reason: event.reason, exitCode: event.exitCode, failures: [] });
  }
}

/**
 * The rendezvous: a pure function from a job, what has happened, and the time, to the next job and its effects.
 * Call it again at `wakeAt`, with no events if there are none. Each call is linear in the number of nodes, which is
 * why it takes events in batches. README.md in this folder explains the rules.
 */
export function advance(job: Readonly<Job>, events: readonly Event[], now: number): Step {
  const copy = { ...job, nodes: new Map(job.nodes), failures: new Map(job.failures) };
  const step: Step = { job: copy, now, effects: [], wakeAt: Number.POSITIVE_INFINITY };
  for (const event of events) apply(step, event);
  dropOverdueNodes(step);
  settle(step);
  dismissNonStarters(step);
  directNodes(step);
  return step;
}
