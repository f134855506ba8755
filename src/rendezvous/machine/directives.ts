import { countOf } from "../../common/wording.js";
import type { Directive } from "../protocol.js";
import { type Job, type Node, type Step, setAlarm, updateNode } from "./state.js";

/** Every arrival changes the reason for waiting. Telling all nodes each time would cost O(nodes²) messages. */
const NOTICE_INTERVAL_MS = 1000;

function directiveFor(job: Job, { assignment, report, leaving }: Node): Directive {
  const { phase } = job;
  if (phase.name === "ended") return { kind: "end", outcome: phase.outcome };
  if (assignment && phase.name === "running") return { kind: "run", assignment };
  if (assignment && phase.name === "stopping") {
    const { cause, reason, final, hang } = phase;
    const diagnosis = hang && { hungRanks: hang.ranks, hang: hang.failure };
    return { kind: "stop", generation: job.generation, cause, reason, final, ...diagnosis };
  }
  if (report.state !== "idle") {
    const reason = `generation ${report.generation} ended while this node was out of touch`;
    return { kind: "stop", generation: report.generation, cause: "disconnected", reason, final: false };
  }
  if (leaving) return { kind: "wait", reason: "this node is leaving", spare: false };
  if (job.waitingFor) return { kind: "wait", reason: job.waitingFor, spare: false };
  const reason = `standing by as a spare: the job needs no more nodes (it takes at most ${countOf(job.settings.maxNodes, "node")})`;
  return { kind: "wait", reason, spare: true };
}

function isRepeat(next: Directive, told: Directive | undefined): boolean {
  switch (next.kind) {
    case "wait":
      return told?.kind === "wait" && told.reason === next.reason;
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
  const noticeAt = job.lastNoticeAt + NOTICE_INTERVAL_MS;
  for (const node of job.nodes.values()) {
    if (node.disconnectedAt !== undefined) continue;
    const directive = directiveFor(job, node);
    if (isRepeat(directive, node.told)) continue;
    if (directive.kind === "wait") {
      const isUpdate = node.told?.kind === "wait";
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
