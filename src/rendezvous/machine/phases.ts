// gathering → running → stopping → gathering …, and from any of them to ended.

import { formatSeconds } from "../../common/deadline.js";
import { countOf, listOf } from "../../common/wording.js";
import { describeFailure, exitCodeOf, rootCauseFirst } from "../failures.js";
import type { Failure, Outcome, StopCause } from "../protocol.js";
import { closeOldCases } from "./blame.js";
import { findQuorum } from "./quorum.js";
import { assignRanks } from "./ranks.js";
import { hasProgressed, isHopeless, judgeFailure } from "./restart-policy.js";
import { hasSecondJob } from "./second-job.js";
import { reviewNodes } from "./set-aside.js";
import {
  type Hang,
  type Job,
  type Node,
  nameOf,
  record,
  type Step,
  type Stopping,
  setAlarm,
  updateNode,
} from "./state.js";

const HANG_KEY = "hang";
const MOST_NODES_TOLD_IN_FULL = 256;

export function end(step: Step, result: Omit<Outcome, "restarts">): void {
  const outcome = { ...result, restarts: step.job.restarts };
  step.job.phase = { name: "ended", outcome };
  record(step, { type: "ended", outcome });
}

export function beginStop(step: Step, cause: StopCause, reason: string, final = false): void {
  step.job.phase = { name: "stopping", since: step.now, cause, reason, final };
  record(step, { type: "stopping", generation: step.job.generation, cause, reason });
}

/** The first failure stops the generation. Later ones only add to its account, which is judged once all have stopped. */
export function noteFailures(step: Step, nodeId: string, failures: readonly Failure[]): void {
  const { job } = step;
  const { phase } = job;
  if (phase.name !== "running" && (phase.name !== "stopping" || phase.cause === "resize")) return;
  job.failures.set(nodeId, failures);
  if (phase.name === "stopping") return;
  const first = rootCauseFirst(failures)[0]!;
  beginStop(step, first.kind === "hang" ? "hang" : "failure", describeFailure(first), isHopeless(job, failures));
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

function sharedBy(nodes: readonly Node[], key: "command" | "allocation"): string | undefined {
  const value = nodes[0]!.info[key];
  return nodes.length > 1 && nodes.every(({ info }) => info[key] === value) ? value : undefined;
}

function start(step: Step, nodes: readonly Node[]): void {
  const { job } = step;
  job.generation = ++job.highestGeneration;
  const assignments = assignRanks(nodes, job.generation, job.restarts);
  for (const node of job.nodes.values()) {
    updateNode(job, node, { assignment: assignments.get(node.info.id), succeeded: false });
  }
  job.phase = { name: "running" };
  const [command, allocation] = [sharedBy(nodes, "command"), sharedBy(nodes, "allocation")];
  job.run = { startedAt: step.now, size: nodes.length, command, allocation, silent: 0 };
  job.unfinished = nodes.length;
  job.failures = new Map();
  job.departed = [];
  const { worldSize } = assignments.get(nodes[0]!.info.id)!;
  record(step, { type: "started", generation: job.generation, nodes: nodes.length, worldSize });
}

function pauseBeforeRestart(step: Step): void {
  const { job } = step;
  const spacing = formatSeconds(Math.round((job.restartAt - job.run.startedAt) / 100) * 100);
  job.phase = { name: "gathering" };
  job.waitingFor = `waiting to restart: after ${job.failuresInARow} failures with no progress, starts are ${spacing} apart`;
  setAlarm(step, job.restartAt);
}

function gather(step: Step, shortSince: number | undefined): void {
  const { job, now } = step;
  reviewNodes(step);
  const quorum = findQuorum(job, now);
  if (quorum.state === "formed") {
    if (now >= job.restartAt) start(step, quorum.nodes);
    else pauseBeforeRestart(step);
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

function growIfReady(step: Step): void {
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

function finishStop(step: Step, stopping: Stopping): void {
  const { job } = step;
  const hasStopped = ({ report, away }: Node): boolean =>
    report.generation === job.generation && report.state === "idle" && (!away || stopping.final);
  const busy = [...job.nodes.values()].filter((node) => node.assignment && !hasStopped(node));
  if (busy.length > 0) {
    job.waitingFor = `waiting for ${listOf(busy.map(({ info }) => nameOf(info)))} to stop`;
    return;
  }
  const lastedMs = stopping.since - job.run.startedAt;
  if (hasProgressed(job, lastedMs)) job.failuresInARow = 0;
  closeOldCases(job, lastedMs);
  const failures = failuresOf(job);
  const verdict = failures.length > 0 ? judgeFailure(step, stopping, failures) : undefined;
  if (verdict?.kind === "undecided") {
    job.waitingFor = "waiting to see whether a node is being preempted";
    setAlarm(step, verdict.until);
    return;
  }
  if (verdict) record(step, { type: "failed", generation: job.generation, failures });
  if (verdict?.kind !== "end") {
    job.phase = { name: "gathering" };
    return;
  }
  const root = verdict.failures[0]!;
  const reason = `${describeFailure(root)}, and ${verdict.why}`;
  end(step, { status: "failed", exitCode: exitCodeOf(root), reason, failures: abridged(job, verdict.failures) });
}

/** Every node gets the outcome, which at thousands of nodes would otherwise come to gigabytes. */
function abridged(job: Job, failures: Failure[]): Failure[] {
  if (job.nodes.size <= MOST_NODES_TOLD_IN_FULL) return failures;
  return failures.map((failure, index) => (index === 0 ? failure : { ...failure, message: "" }));
}

/** Takes every transition that is due. */
export function settle(step: Step): void {
  const { job } = step;
  job.waitingFor = undefined;
  // Workers may all finish in the very moment that a resize begins.
  const couldSucceed = job.phase.name === "running" || (job.phase.name === "stopping" && job.phase.cause === "resize");
  if (couldSucceed && job.unfinished === 0) {
    job.run = { ...job.run, hasSecondJob: hasSecondJob(job) };
    end(step, { status: "succeeded", exitCode: 0, reason: "every worker finished", failures: [] });
  }
  if (job.phase.name === "running" || job.phase.name === "stopping") reviewNodes(step);
  if (job.phase.name === "running") growIfReady(step);
  if (job.phase.name === "stopping") finishStop(step, job.phase);
  if (job.phase.name === "gathering") gather(step, job.phase.shortSince);
}
