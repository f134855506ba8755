// What a worker tells its agent about itself, for the server to judge.

export const METRIC_LIMITS = {
  /** For each worker, and for each job. */
  names: 32,
  nameLength: 64,
} as const;

/** Workers send samples, and agents pass them on, at most this often. */
export const SAMPLE_INTERVAL_MS = 500;
export const CALLS_KEPT = 16;

/** The most nodes and ranks that the server is to hear of in one sample interval. */
const NODES_PER_INTERVAL = 250;
const RANKS_PER_INTERVAL = 2000;

/** How often each agent sends its workers' vitals. A large job sends less often, or it would swamp its one server. */
export function vitalsIntervalMs(nodes: number, ranks: number): number {
  return SAMPLE_INTERVAL_MS * Math.max(1, nodes / NODES_PER_INTERVAL, ranks / RANKS_PER_INTERVAL);
}

/** JSON has no form for the last three, and a loss that has become NaN is worth seeing. */
export type MetricValue = number | "NaN" | "Infinity" | "-Infinity";

export function encodeMetric(value: number): MetricValue {
  return Number.isFinite(value) ? value : (String(value) as MetricValue);
}

/** A process's running totals, taken as one of its collectives starts. */
export interface CollectiveTotals {
  /** On the process's own steady clock. */
  atMs: number;
  calls: number;
  /** PyTorch keeps no such total. */
  waitedMs?: number | undefined;
}

export interface Call {
  /** The same on every member of a subgroup, and empty for the whole job. */
  group: string;
  /** Its place among the group's collectives. A send or a receive has a `peer` instead. */
  sequence?: number | undefined;
  peer?: number | undefined;
  /** Such as `allReduce of 1024 float32`. */
  label: string;
  /** What every rank's call at this place must have in common, where the library does not check that itself. */
  signature?: string | undefined;
  ageMs: number;
  isPending: boolean;
}

export interface MainThread {
  /** A Node worker is `blocked` in native code, from which no stack can be had. Python gives one whatever it does. */
  state: "busy" | "idle" | "blocked" | "python";
  /** Its frames, innermost first. Those of an idle worker are of a recent collective. */
  stack: string;
  /** If idle: what keeps the process alive. */
  resources: string;
}

export type MonitoringMessage =
  { type: "totals"; totals: CollectiveTotals } | { type: "metrics"; metrics: [name: string, value: MetricValue][] };
