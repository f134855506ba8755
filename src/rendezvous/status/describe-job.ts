import { describeFailure, rootCauseFirst } from "../failures.js";
import type { Job, Node } from "../machine/state.js";
import { combine, type JobMonitor } from "../monitoring/job-monitor.js";
import { encodeMetric } from "../monitoring/telemetry.js";
import type { FailureStatus, JobStatus, NodeStatus, RankStatus } from "./job-status.js";

/** Ranks beyond these still count in `worldSize`, and in the job's own metrics. */
export const MAX_RANKS_LISTED = 4096;

export function describeJob(id: string, job: Readonly<Job>, monitor: JobMonitor): JobStatus {
  const { phase, settings } = job;
  const { history, readings } = monitor;
  const placeOf = ({ assignment }: Node): number => assignment?.groupRank ?? job.nodes.size + settings.maxNodes;
  const nodes = [...job.nodes.values()].sort((a, b) => placeOf(a) - placeOf(b));
  const members = nodes.filter(({ assignment }) => assignment);
  const ranks: RankStatus[] = [];
  for (const node of members) if (ranks.length < MAX_RANKS_LISTED) ranks.push(...describeRanks(node, job, monitor));
  const outcome = phase.name === "ended" ? phase.outcome : undefined;
  return {
    id,
    phase: phase.name,
    generation: job.generation,
    worldSize: members.reduce((total, { info }) => total + info.workers, 0),
    restarts: job.restarts,
    maxRestarts: settings.maxRestarts,
    minNodes: settings.minNodes,
    maxNodes: settings.maxNodes,
    startedAt: Math.round(history.startedAt),
    waitingFor: outcome ? null : (job.waitingFor ?? null),
    outcome: outcome ? { status: outcome.status, exitCode: outcome.exitCode, reason: outcome.reason } : null,
    lastFailure: describeLastFailure(job, monitor),
    faults: history.faults,
    nodes: nodes.map((node) => describeNode(node, job)),
    setAside: [...nodes.filter(({ dismissal }) => !dismissal), ...job.dismissed].flatMap(({ info, setAside }) =>
      setAside ? [{ host: info.host, pid: info.pid, ...setAside }] : [],
    ),
    ranks: ranks.slice(0, MAX_RANKS_LISTED),
    stragglers: monitor.stragglers(),
    metrics: Object.fromEntries(
      [...readings.metrics].map(([name, byRank]) => [name, encodeMetric(combine(name, byRank))]),
    ),
    timeline: history.timeline.map((entry) => ({ ...entry, time: Math.round(entry.time) })),
  };
}

/** A failure shows as soon as it is known, before the last node has stopped. */
function describeLastFailure(job: Readonly<Job>, { history }: JobMonitor): FailureStatus | null {
  const [current] = rootCauseFirst([...job.failures.values()].flat());
  const failure = current ? { ...current, generation: job.generation } : history.lastFailure;
  if (!failure) return null;
  const { kind, generation, message, host, rank, pid, exitCode, signal } = failure;
  const [time, summary] = [Math.round(failure.time), describeFailure(failure)];
  return { kind, generation, time, summary, message, host, rank, pid, exitCode, signal };
}

/** An agent does not report that it has started its workers, so its last `idle` may be from an earlier generation. */
function hasStopped({ report, assignment }: Node): boolean {
  return report.state === "idle" && report.generation >= (assignment?.generation ?? 0);
}

function stateOf(node: Node, { phase }: Readonly<Job>): NodeStatus["state"] {
  if (node.away) return "disconnected";
  if (node.leaving) return "leaving";
  if (node.setAside && hasStopped(node)) {
    // `tsrunctl drain` waits for this state, after which somebody may switch the machine off.
    return node.setAside.cause === "drained" && node.report.hasSuspended ? "stopping" : "setAside";
  }
  if (node.told?.kind === "check") return "checking";
  if (node.succeeded) return "succeeded";
  if (node.assignment && phase.name === "ended") return "ended";
  if (!node.assignment && node.report.state !== "idle") return "stopping";
  if (!node.assignment) return node.told?.kind === "wait" && node.told.spare ? "spare" : "waiting";
  if (phase.name === "running") return "running";
  return phase.name === "gathering" ? "waiting" : "stopping";
}

function describeNode(node: Node, job: Readonly<Job>): NodeStatus {
  const { info, assignment } = node;
  return {
    host: info.host,
    pid: info.pid,
    address: assignment?.localAddr ?? info.address,
    state: stateOf(node, job),
    workers: info.workers,
    nodeRank: assignment?.groupRank ?? null,
    firstRank: assignment?.firstRank ?? null,
  };
}

function describeRanks(node: Node, { phase }: Readonly<Job>, { readings }: JobMonitor): RankStatus[] {
  if (phase.name === "gathering") return [];
  const heard = readings.vitals.get(node.info.id);
  const live = new Map(node.succeeded ? [] : heard?.map((vitals) => [vitals.localRank, vitals]));
  return Array.from({ length: node.info.workers }, (_, localRank) => {
    const rank = node.assignment!.firstRank + localRank;
    const vitals = live.get(localRank);
    const pace = readings.paces.get(rank);
    const hasExited = node.succeeded || phase.name === "ended" || (heard && !vitals);
    const metrics = [...readings.metrics].filter(([, byRank]) => byRank.has(rank));
    return {
      rank,
      localRank,
      host: node.info.host,
      state: hasExited ? "exited" : phase.name !== "running" ? "stopping" : vitals ? "running" : "starting",
      pid: vitals?.pid ?? null,
      quietSeconds: vitals ? Math.round(vitals.quietMs) / 1000 : null,
      collectives: vitals?.totals?.calls ?? null,
      waitingShare: pace?.waitingShare ?? null,
      lostSeconds: Math.round(pace?.lostMs ?? 0) / 1000,
      metrics: Object.fromEntries(metrics.map(([name, byRank]) => [name, encodeMetric(byRank.get(rank)!)])),
    };
  });
}
