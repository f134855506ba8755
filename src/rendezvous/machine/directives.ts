import { countOf } from "../../common/wording.js";
import type { Directive } from "../protocol.js";
import { mayBeAnotherJob, outcomeForBystander } from "./second-job.js";
import { healthCheckRound, needsHealthCheck } from "./set-aside.js";
import { type Job, type Node, type Step, setAlarm, updateNode } from "./state.js";

/** Every arrival changes the reason for waiting. Telling all nodes each time would cost O(nodes²) messages. */
const NOTICE_INTERVAL_MS = 1000;
/** A larger job spaces its notices out further. */
const NOTICES_PER_INTERVAL = 1000;

function directiveFor(job: Job, node: Node, now: number): Directive {
  const { phase } = job;
  const { assignment, report, leaving, setAside } = node;
  if (node.dismissal) return { kind: "end", outcome: node.dismissal };
  if (phase.name === "ended") {
    return { kind: "end", outcome: outcomeForBystander(phase.outcome, mayBeAnotherJob(job, node)) };
  }
  if (assignment && phase.name === "running") return { kind: "run", assignment };
  if (assignment && phase.name === "stopping") {
    const { cause, reason, final, hang } = phase;
    const diagnosis = hang && { hungRanks: hang.ranks, hang: hang.failure };
    return { kind: "stop", generation: job.generation, cause, reason, final, setAside, ...diagnosis };
  }
  if (report.state !== "idle") {
    const reason = `generation ${report.generation} ended while this node was out of touch`;
    return { kind: "stop", generation: report.generation, cause: "disconnected", reason, final: false, setAside };
  }
  if (leaving) return { kind: "wait", reason: "this node is leaving", spare: false };
  if (setAside) {
    const reason = `this node is set aside: ${setAside.reason}`;
    return { kind: "wait", reason, spare: phase.name === "running", setAside };
  }
  if (needsHealthCheck(job, node)) return { kind: "check", round: healthCheckRound(job) };
  if (job.waitingFor) return { kind: "wait", reason: job.waitingFor, spare: false, isBackoff: now < job.restartAt };
  const reason = `standing by as a spare: the job needs no more nodes (it takes at most ${countOf(job.settings.maxNodes, "node")})`;
  return { kind: "wait", reason, spare: true };
}

function isRepeat(next: Directive, told: Directive | undefined): boolean {
  switch (next.kind) {
    case "wait":
      return told?.kind === "wait" && told.reason === next.reason && told.spare === next.spare;
    case "check":
      return told?.kind === "check" && told.round === next.round;
    case "run":
      return told?.kind === "run" && told.assignment === next.assignment;
    case "stop":
      return told?.kind === "stop" && told.generation === next.generation;
    case "end":
      return told?.kind === "end";
  }
}

/** Tells each connected node whatever it has not heard yet. */
export function directNodes(step: Step): void {
  const { job } = step;
  const noticeAt = job.lastNoticeAt + NOTICE_INTERVAL_MS * Math.max(job.nodes.size / NOTICES_PER_INTERVAL, 1);
  for (const node of job.nodes.values()) {
    if (node.away) continue;
    const directive = directiveFor(job, node, step.now);
    if (isRepeat(directive, node.told)) continue;
    if (directive.kind === "wait") {
      const isUpdate = node.told?.kind === "wait" && !node.told.setAside && !directive.setAside;
      if (isUpdate && step.now < noticeAt) {
        setAlarm(step, noticeAt);
        continue;
      }
      if (noticeAt <= step.now) job.lastNoticeAt = step.now;
    }
    updateNode(job, node, { told: directive });
    step.effects.push({ type: "direct", nodeId: node.info.id, directive });
  }
}
