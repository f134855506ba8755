// What a failed generation costs: nothing, a restart, or the job.
import { exitCodeOf, rootCauseFirst } from "../failures.js";
import type { Failure } from "../protocol.js";
import { assignBlame, FOLLOWS_THE_JOB, PROGRESS_MS } from "./blame.js";
import { countNodes, isUsable, pardon } from "./set-aside.js";
import { type Job, type Node, type Step, type Stopping, updateNode } from "./state.js";

/** A scheduler signals a node's processes one after another, and may reach the agent last. */
export const PREEMPTION_WINDOW_MS = 1000;
/** What the shell reports for SIGHUP, SIGINT and SIGTERM. */
const TERMINATION_CODES = [129, 130, 143];

const DEFAULT_BACKOFF_MS = 500;
const BACKOFF_FACTOR = 1.5;
const MAX_BACKOFF_MS = 60_000;
const DETAIL_LENGTH = 300;

/** The line with which Python, Node, the dynamic linker or the shell says that something is not installed. */
const NOT_INSTALLED =
  /ModuleNotFoundError|ImportError|Cannot find (module|package)|error while loading shared libraries|cannot open shared object file|: (command )?not found$/;
/** What the shell and `env` exit with when a program cannot be run, or is missing. */
const CANNOT_RUN_CODES = [126, 127];
const NOT_INSTALLED_SYMPTOM = "not installed";

export type Verdict =
  /** The node may be about to say that it was preempted. */
  | { kind: "undecided"; until: number }
  | { kind: "goOn" }
  /** `failures` leads with the one that gives the exit code. */
  | { kind: "end"; why: string; failures: Failure[] };

const looksLikePreemption = (failure: Failure): boolean => TERMINATION_CODES.includes(exitCodeOf(failure));

function forbidsRestart({ settings }: Job, { exitCode }: Failure): boolean {
  return exitCode !== undefined && settings.noRestartExitCodes?.includes(exitCode) === true;
}

/** Whether the job must end, going by the first failures of a generation, whatever else is reported. */
export function isHopeless(job: Job, failures: readonly Failure[]): boolean {
  const { minNodes, maxNodes, maxRestarts } = job.settings;
  if (failures.some((failure) => !failure.secondary && forbidsRestart(job, failure))) return true;
  if (job.restarts < maxRestarts && !failures.some(({ fatal }) => fatal)) return false;
  const first = rootCauseFirst(failures)[0]!;
  // A member whose connection has just closed may be what brought the workers down, whatever their errors say.
  const isNodeGone =
    job.run.leftAt !== undefined || countNodes(job, ({ assignment, away }) => !!assignment && !!away) > 0;
  if (first.kind === "node" || isNodeGone || countNodes(job, isUsable) > minNodes) return false;
  return maxNodes === 1 || !(first.secondary || looksLikePreemption(first));
}

/** Whether the generation failed only because a node went away, and that is free. */
function isExcused(job: Job, { since }: Stopping, root: Failure): boolean {
  const { leftAt, lostAt, silent, size } = job.run;
  const explainsFailure = (time: number | undefined): boolean =>
    time !== undefined && (root.secondary === true || time <= since + PREEMPTION_WINDOW_MS);
  // When every node falls silent, the job was suspended or the server was cut off, and no node has failed.
  if (explainsFailure(leftAt) || silent === size) return true;
  // A node that joined after the loss does not count, or a script that kills its own agent would be retried for ever.
  const isSurvivor = (node: Node): boolean => isUsable(node) && (!!node.assignment || node.joinedAt <= lostAt!);
  return explainsFailure(lostAt) && countNodes(job, isSurvivor) >= job.settings.minNodes;
}

/**
 * The lines that may state the error. Node puts it before its stack, Python after its last traceback, and other programs
 * at the end. Other lines may be mere warnings, or the agent's own hints.
 */
function headlinesOf(message: string): string[] {
  const lines = message.split("\n").filter((line) => line.trim() !== "" && !line.startsWith("hint: "));
  const lastFrame = lines.findLastIndex((line) => line.startsWith('  File "'));
  const afterTraceback = lastFrame < 0 ? undefined : lines.slice(lastFrame).find((line) => /^\S/.test(line));
  const beforeStack = /^\s+at /m.test(message) ? lines[0] : undefined;
  return [lines.at(-1), afterTraceback, beforeStack].filter((line) => line !== undefined);
}

/** What shows that the script could not start, if it could not. A missing import, unlike a fatal failure, may mend. */
function whyCannotStart(
  { fatal, secondary, message, exitCode = 0 }: Failure,
  importsCount: boolean,
): string | undefined {
  if (fatal) return message;
  if (!importsCount || secondary) return undefined;
  const headlines = headlinesOf(message);
  if (CANNOT_RUN_CODES.includes(exitCode)) return headlines[0] || `it exited with code ${exitCode}`;
  return headlines.find((line) => NOT_INSTALLED.test(line));
}

/** Keeps out the nodes that cannot start the script. Returns false if there are none, or too few would be left. */
function setAsideNonStarters(step: Step, lastedMs: number): boolean {
  const { job } = step;
  const isScriptsFault = job.scriptFaults.some(({ symptom }) => symptom === NOT_INSTALLED_SYMPTOM);
  const importsCount = !isScriptsFault && !hasProgressed(job, lastedMs);
  const faults = new Map<string, string>();
  for (const [nodeId, failures] of job.failures) {
    const fault = failures.map((failure) => whyCannotStart(failure, importsCount)).find((why) => why !== undefined);
    if (fault !== undefined && job.nodes.has(nodeId)) faults.set(nodeId, fault);
  }
  if (faults.size === 0) return false;
  const canGoOn = countNodes(job, (node) => isUsable(node) && !faults.has(node.info.id)) >= job.settings.minNodes;
  for (const node of job.nodes.values()) {
    const fault = faults.get(node.info.id);
    if (canGoOn && fault !== undefined) {
      const reason = `it cannot start the script: ${fault.replaceAll("\n", "; ").slice(0, DETAIL_LENGTH)}`;
      updateNode(job, node, { objection: { cause: "cannotStart", reason }, failedAfterMs: lastedMs });
    } else if (!canGoOn && node.objection?.cause === "cannotStart" && !node.dismissal)
      pardon(step, node, FOLLOWS_THE_JOB);
  }
  if (!canGoOn) {
    job.scriptFaults = [...job.scriptFaults, { symptom: NOT_INSTALLED_SYMPTOM, afterMs: lastedMs, time: step.now }];
  }
  return canGoOn;
}

/** Spaces out the starts of generations that fail without progress. The time that one ran counts toward the pause. */
function backOff(job: Job): void {
  const { failuresInARow, run, settings } = job;
  const spacingMs = (settings.backoffMs ?? DEFAULT_BACKOFF_MS) * BACKOFF_FACTOR ** Math.min(failuresInARow - 1, 100);
  const limitMs = Math.max(MAX_BACKOFF_MS, settings.backoffMs ?? 0);
  job.restartAt = run.startedAt + (failuresInARow === 0 ? 0 : Math.min(spacingMs, limitMs));
  job.failuresInARow++;
}

export function hasProgressed(job: Job, lastedMs: number): boolean {
  const hasCommitted = ({ report }: Node): boolean => report.generation === job.generation && !!report.committed;
  return lastedMs >= PROGRESS_MS || countNodes(job, hasCommitted) > 0;
}

/** Called once every member has stopped or gone. `failures` has the root cause first. */
export function judgeFailure(step: Step, stopping: Stopping, failures: Failure[]): Verdict {
  const { job, now } = step;
  const { maxNodes, maxRestarts } = job.settings;
  const root = failures[0]!;
  const excused = !stopping.final && isExcused(job, stopping, root);
  const all = [...job.failures.values()].flat();
  const [refusal] = rootCauseFirst(all.filter((one) => forbidsRestart(job, one) && !(excused && one.secondary)));
  if (refusal) {
    const others = failures.filter((failure) => failure !== refusal).slice(0, failures.length - 1);
    return { kind: "end", why: "that code is among --no-restart-exit-codes", failures: [refusal, ...others] };
  }
  if (excused) return { kind: "goOn" };
  const lastedMs = stopping.since - job.run.startedAt;
  if (setAsideNonStarters(step, lastedMs) && !stopping.final) return { kind: "goOn" };
  if (all.some(({ fatal }) => fatal)) return { kind: "end", why: "a restart cannot help", failures };

  const isLast = stopping.final || job.restarts >= maxRestarts;
  const until = stopping.since + PREEMPTION_WINDOW_MS;
  const isWorthWaiting = looksLikePreemption(root) || (isLast && root.kind === "worker");
  if (!stopping.final && maxNodes > 1 && isWorthWaiting && now < until) return { kind: "undecided", until };

  assignBlame(step, root, lastedMs);
  if (isLast) return { kind: "end", why: `no restarts remain (--max-restarts ${maxRestarts})`, failures };
  job.restarts++;
  backOff(job);
  return { kind: "goOn" };
}
