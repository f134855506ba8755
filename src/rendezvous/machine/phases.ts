// gathering → running → stopping → gathering …, and from any of them to ended.

import { formatSeconds } from "../../common/deadline.js";
import { countOf, listOf } from "../../common/wording.js";
import { describeFailure, exitCodeOf, rootCauseFirst } from "../failures.js";
import type { Failure, Outcome, StopCause } from "../protocol.js";
import { findQuorum } from "./quorum.js";
import { assignRanks } from "./ranks.js";
import { type Hang, type Job, type Node, nameOf, record, type Step, setAlarm, updateNode } from "./state.js";

const HANG_KEY = "hang";

export function end(step: Step, result: Omit<Outcome, "restarts">): void {
  const outcome = { ...result, restarts: step.job.restarts };
  step.job.phase = { name: "ended", outcome };
  record(step, { type: "ended", outcome });
}

export function beginStop(step: Step, cause: StopCause, reason: string, final = false): void {
  step.job.phase = { name: "stopping", cause, reason, final };
  record(step, { type: "stopping", generation: step.job.generation, cause, reason });
}

/** The first failure of a generation is the fault, and costs a restart. Later ones only add to its account. */
export function noteFailures(step: Step, nodeId: string, failures: readonly Failure[]): void {
  const { job } = step;
  const { phase } = job;
  if (phase.name !== "running" && (phase.name !== "stopping" || phase.cause === "resize")) return;
  job.failures = new Map(job.failures).set(nodeId, failures);
  const isFatal = failures.some((failure) => failure.fatal);
  if (phase.name === "stopping") {
    job.phase = { ...phase, final: phase.final || isFatal };
    return;
  }
  const first = rootCauseFirst(failures)[0]!;
  const final = isFatal || job.restarts >= job.settings.maxRestarts;
  if (!final) job.restarts++;
  beginStop(step, first.kind === "hang" ? "hang" : "failure", describeFailure(first), final);
}

/** A generation that is stopping for another reason has not hung, whatever its ranks looked like just before. */
export function noteHang(step: Step, { failure, ranks }: Hang): void {
  const { job } = step;
  if (job.phase.name !== "running") return;
  noteFailures(step, HANG_KEY, [failure]);
  const { phase } = step.job;
  if (phase.name === "stopping") job.phase = { ...phase, hang: { failure, ranks } };
}

function failuresOf(job: Job): Failure[] {
  return rootCauseFirst([...job.failures.values()].flat());
}

function start(step: Step, nodes: readonly Node[]): void {
  const { job } = step;
  job.generation = ++job.highestGeneration;
  const assignments = assignRanks(nodes, job.generation, job.restarts);
  for (const node of job.nodes.values()) {
    updateNode(job, node, { assignment: assignments.get(node.info.id), succeeded: false });
  }
  job.phase = { name: "running" };
  job.unfinished = nodes.length;
  job.failures = new Map();
  job.departed = [];
  const { worldSize } = assignments.get(nodes[0]!.info.id)!;
  record(step, { type: "started", generation: job.generation, nodes: nodes.length, worldSize });
}

function gather(step: Step, shortSince: number | undefined): void {
  const { job, now } = step;
  const quorum = findQuorum(job, now);
  if (quorum.state === "formed") {
    start(step, quorum.nodes);
    return;
  }
  const since = quorum.state === "lastCall" ? undefined : (shortSince ?? now);
  job.phase = { name: "gathering", shortSince: since };
  job.waitingFor = quorum.reason;
  const deadline = quorum.state === "lastCall" ? quorum.until : since! + job.settings.joinTimeoutMs;
  setAlarm(step, deadline);
  if (quorum.state === "short" && now >= deadline) {
    const reason = `gave up after ${formatSeconds(job.settings.joinTimeoutMs)} (join_timeout) of ${quorum.reason}`;
    end(step, { status: "failed", exitCode: 1, reason, failures: failuresOf(job) });
  }
}

function growIfDue(step: Step): void {
  const { job } = step;
  // Once a node has finished, the rest are about to, and a restart would only repeat their work.
  for (const node of job.nodes.values()) if (node.assignment && node.assignment.groupWorldSize > job.unfinished) return;
  const quorum = findQuorum(job, step.now);
  if (quorum.state === "lastCall") {
    job.waitingFor = quorum.reason;
    setAlarm(step, quorum.until);
  } else if (quorum.state === "formed" && quorum.newcomers > 0) {
    beginStop(step, "resize", `${countOf(quorum.newcomers, "node")} joined`);
  }
}

function finishStop(step: Step, final: boolean): void {
  const { job } = step;
  const busy = [...job.nodes.values()].filter(
    ({ assignment, report }) => assignment && !(report.generation === job.generation && report.state === "idle"),
  );
  if (busy.length > 0) {
    job.waitingFor = `waiting for ${listOf(busy.map(({ info }) => nameOf(info)))} to stop`;
    return;
  }
  const failures = failuresOf(job);
  if (failures.length > 0) record(step, { type: "failed", generation: job.generation, failures });
  if (!final) {
    job.phase = { name: "gathering" };
    return;
  }
  const why = failures.some((failure) => failure.fatal)
    ? "a restart cannot help"
    : `no restarts remain (--max-restarts ${job.settings.maxRestarts})`;
  const reason = `${describeFailure(failures[0]!)}, and ${why}`;
  end(step, { status: "failed", exitCode: exitCodeOf(failures[0]!), reason, failures });
}

/** Takes every transition that is due. */
export function settle(step: Step): void {
  const { job } = step;
  job.waitingFor = undefined;
  // Workers may all finish in the very moment that a resize begins.
  const couldSucceed = job.phase.name === "running" || (job.phase.name === "stopping" && job.phase.cause === "resize");
  if (couldSucceed && job.unfinished === 0) {
    end(step, { status: "succeeded", exitCode: 0, reason: "every worker finished", failures: [] });
  }
  if (job.phase.name === "running") growIfDue(step);
  if (job.phase.name === "stopping") finishStop(step, job.phase.final);
  if (job.phase.name === "gathering") gather(step, job.phase.shortSince);
}
