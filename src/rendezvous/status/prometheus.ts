import type { JobStatus } from "./job-status.js";

export const PROMETHEUS_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8";
/** In one scrape. Ranks that would go beyond it are left out, and counted. */
export const MAX_RANK_SERIES = 50_000;
const SERIES_OF_A_RANK = 4;

type Labels = Record<string, string | number>;
type Sample = [labels: Labels, value: number | string | null];
type Family = [name: string, type: "gauge" | "counter", help: string, samples: (job: JobStatus) => Sample[]];

export interface ServerCounters {
  jobsStarted: number;
  storeConnections: number;
}

const PHASES = ["gathering", "running", "stopping", "ended"];

const one = (value: number): Sample[] => [[{}, value]];
const labelled = (label: string, values: Record<string, number | string>, rest: Labels = {}): Sample[] =>
  Object.entries(values).map(([key, value]) => [{ ...rest, [label]: key }, value]);
const byRank =
  (field: "quietSeconds" | "collectives" | "waitingShare" | "lostSeconds") =>
  ({ ranks }: JobStatus): Sample[] =>
    ranks.map((rank) => [{ rank: rank.rank, host: rank.host }, rank[field]]);

// biome-ignore format: a table reads best with one row a line
const FAMILIES: Family[] = [
  ["phase", "gauge", "1 for the phase that the job is in.", (job) => PHASES.map((phase) => [{ phase }, Number(phase === job.phase)])],
  ["generation", "gauge", "The latest generation.", (job) => one(job.generation)],
  ["world_size", "gauge", "Ranks in the latest generation.", (job) => one(job.worldSize)],
  ["nodes", "gauge", "Nodes, spares included.", (job) => one(job.nodes.length)],
  ["nodes_set_aside", "gauge", "Nodes that the job keeps out.", (job) => one(job.setAside.length)],
  ["node_set_aside", "gauge", "1 for each node that the job keeps out, with the cause.", (job) => job.setAside.map(({ host, pid, cause }) => [{ host, pid, cause }, 1])],
  ["restarts_total", "counter", "Restarts spent.", (job) => one(job.restarts)],
  ["failures_total", "counter", "Generations that failed, by root cause.", (job) => labelled("kind", job.faults)],
  ["stragglers", "gauge", "Ranks that keep the others waiting now.", (job) => one(job.stragglers.length)],
  ["job_metric", "gauge", "What workers report: rates summed over ranks, the rest averaged.", (job) => labelled("name", job.metrics)],
  ["rank_metric", "gauge", "What each worker reports.", (job) => job.ranks.flatMap(({ rank, host, metrics }) => labelled("name", metrics, { rank, host }))],
  ["rank_quiet_seconds", "gauge", "Time since the rank's last sign of progress.", byRank("quietSeconds")],
  ["rank_collectives_total", "counter", "Collectives that the rank's process has made.", byRank("collectives")],
  ["rank_waiting_ratio", "gauge", "The part of its recent time that the rank spent in collectives.", byRank("waitingShare")],
  ["rank_straggler_seconds_total", "counter", "Time that the rank has cost the others in this generation.", byRank("lostSeconds")],
];

/** Prometheus's text format. Whatever a user names goes into a label's value, never into a metric's name. */
export function formatPrometheus(allJobs: readonly JobStatus[], counters: ServerCounters): string {
  let room = MAX_RANK_SERIES;
  let omitted = 0;
  const jobs = allJobs.map((job) => {
    const cost = SERIES_OF_A_RANK + Object.keys(job.metrics).length;
    const ranks = job.ranks.slice(0, Math.floor(room / cost));
    room -= ranks.length * cost;
    if (job.ranks.length > 0) omitted += job.worldSize - ranks.length;
    return { ...job, ranks };
  });
  const ofJobs = (samples: Family[3]): Sample[] =>
    jobs.flatMap((job) => samples(job).map(([labels, value]): Sample => [{ job_id: job.id, ...labels }, value]));
  return [
    family("jobs", "gauge", "Jobs on this server.", one(jobs.length)),
    family("jobs_started_total", "counter", "Jobs that this server has taken.", one(counters.jobsStarted)),
    family("store_connections_total", "counter", "Connections made to the store.", one(counters.storeConnections)),
    family("ranks_omitted", "gauge", "Ranks that have no series of their own, for lack of room.", one(omitted)),
    ...FAMILIES.map(([name, type, help, samples]) => family(name, type, help, ofJobs(samples))),
  ].join("");
}

function family(name: string, type: string, help: string, samples: readonly Sample[]): string {
  const lines = samples
    .filter(([, value]) => value !== null)
    .map(([labels, value]) => `tsrun_${name}${formatLabels(labels)} ${formatValue(Number(value))}\n`);
  return `# HELP tsrun_${name} ${help}\n# TYPE tsrun_${name} ${type}\n${lines.join("")}`;
}

function formatLabels(labels: Labels): string {
  const quote = (value: string): string => `"${value.replace(/[\\"]/g, "\\$&").replaceAll("\n", "\\n")}"`;
  const pairs = Object.entries(labels).map(([label, value]) => `${label}=${quote(String(value))}`);
  return pairs.length > 0 ? `{${pairs.join(",")}}` : "";
}

function formatValue(value: number): string {
  if (Math.abs(value) === Number.POSITIVE_INFINITY) return value > 0 ? "+Inf" : "-Inf";
  return String(value);
}
