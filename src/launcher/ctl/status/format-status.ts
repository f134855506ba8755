import { describeStraggler } from "../../../rendezvous/monitoring/stragglers.js";
import type { JobStatus, Metrics, ServerStatus } from "../../../rendezvous/status/job-status.js";
import {
  formatDuration,
  formatMetric,
  formatNodeState,
  formatRange,
  formatShare,
} from "../../../rendezvous/status/wording.js";
import { alignColumns, printable } from "../table.js";

const ROWS_SHOWN = 64;

const indent = (lines: readonly string[]): string[] => lines.map((line) => line && `  ${line}`);

export function formatStatus({ jobs, time }: ServerStatus): string {
  if (jobs.length === 0) return "no jobs";
  return jobs.map((job) => describeJob(job, time).map(printable).join("\n")).join("\n\n");
}

function describeJob(job: JobStatus, now: number): string[] {
  const { lastFailure: failure, outcome } = job;
  const facts = [
    ["phase", job.phase],
    ["waiting", job.waitingFor],
    ["outcome", outcome && `${outcome.status}: ${outcome.reason}`],
    ["age", formatDuration(now - job.startedAt)],
    ["generation", job.generation],
    ["world size", job.worldSize],
    ["nodes", `${job.nodes.length} (needs ${formatRange(job.minNodes, job.maxNodes)})`],
    ["restarts", `${job.restarts} of ${job.maxRestarts}`],
    ["metrics", listMetrics(job.metrics) || null],
    ...job.setAside
      .slice(0, ROWS_SHOWN)
      .map(({ host, pid, reason }) => ["set aside", `${host} (agent pid ${pid}): ${reason}`]),
    ...job.stragglers.slice(0, ROWS_SHOWN).map((straggler) => ["straggler", describeStraggler(straggler)]),
    [
      "last failure",
      failure
        ? `${failure.summary}, in generation ${failure.generation}, ${formatDuration(now - failure.time)} ago`
        : "none",
    ],
  ];
  const details = failure?.message && failure.kind !== "node" ? indent(failure.message.split("\n")) : [];
  const lines = [...alignColumns(facts.filter(([, value]) => value !== null)), ...details];
  return [`job ${job.id}`, ...indent([...lines, ...nodeTable(job), ...rankTable(job)])];
}

function listMetrics(metrics: Metrics): string {
  return Object.entries(metrics)
    .map(([name, value]) => `${name} ${formatMetric(value)}`)
    .join(", ");
}

function table(header: string[], rows: (string | number | null)[][]): string[] {
  if (rows.length === 0) return [];
  const rest = rows.length > ROWS_SHOWN ? [`and ${rows.length - ROWS_SHOWN} more: see --json`] : [];
  return ["", ...alignColumns([header, ...rows.slice(0, ROWS_SHOWN)]), ...rest];
}

function nodeTable({ nodes }: JobStatus): string[] {
  return table(
    ["NODE", "HOST", "ADDRESS", "AGENT PID", "STATE", "RANKS"],
    nodes.map(({ nodeRank, host, address, pid, state, firstRank, workers }) => {
      return [
        nodeRank,
        host,
        address,
        pid,
        formatNodeState(state),
        firstRank === null ? "" : formatRange(firstRank, firstRank + workers - 1),
      ];
    }),
  );
}

function rankTable({ ranks }: JobStatus): string[] {
  return table(
    ["RANK", "HOST", "PID", "STATE", "QUIET FOR", "WAITING", "METRICS"],
    ranks.map(({ rank, host, pid, state, quietSeconds, waitingShare, metrics }) => {
      const quiet = quietSeconds === null ? "" : formatDuration(quietSeconds * 1000);
      return [rank, host, pid, state, quiet, formatShare(waitingShare), listMetrics(metrics)];
    }),
  );
}
