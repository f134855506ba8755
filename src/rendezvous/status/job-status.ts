// The shape of `/status.json` and `tsrunctl status --json`. It imports nothing, as the page compiles against it too.

/** Rises when a field is removed or changes its meaning. */
export const STATUS_VERSION = 1;
export const STATUS_PATH = "/status.json";
export const CURVES_PATH = "/curves.json";

/** Times are milliseconds since the epoch, on the server's clock. */
export interface ServerStatus {
  version: number;
  time: number;
  jobs: JobStatus[];
}

/** A number that is not finite is written as a string. */
export type Metrics = Record<string, number | "NaN" | "Infinity" | "-Infinity">;

export interface JobStatus {
  id: string;
  phase: "gathering" | "running" | "stopping" | "ended";
  /** 0 until the first has started. */
  generation: number;
  /** Ranks that have a place in the latest generation, on nodes that are still here. */
  worldSize: number;
  restarts: number;
  maxRestarts: number;
  minNodes: number;
  maxNodes: number;
  startedAt: number;
  waitingFor: string | null;
  outcome: { status: "succeeded" | "failed" | "cancelled"; exitCode: number; reason: string } | null;
  lastFailure: FailureStatus | null;
  /** Generations that failed, by the kind of their root cause. */
  faults: Record<FailureStatus["kind"], number>;
  nodes: NodeStatus[];
  /** The nodes that the job keeps out. Those that could not start the script stay listed after they have exited. */
  setAside: SetAsideStatus[];
  ranks: RankStatus[];
  stragglers: { rank: number; host: string; pid: number; lostSeconds: number; share: number }[];
  /** Over all ranks. */
  metrics: Metrics;
  timeline: TimelineEntry[];
}

export interface FailureStatus {
  kind: "worker" | "node" | "hang";
  generation: number;
  time: number;
  summary: string;
  message: string;
  host: string;
  rank?: number | undefined;
  pid?: number | undefined;
  exitCode?: number | undefined;
  signal?: string | undefined;
}

export interface NodeStatus {
  host: string;
  /** The agent's. */
  pid: number;
  address: string;
  state:
    | "running"
    | "stopping"
    | "succeeded"
    | "waiting"
    | "spare"
    | "leaving"
    | "disconnected"
    | "checking"
    | "setAside"
    | "ended";
  workers: number;
  nodeRank: number | null;
  firstRank: number | null;
}

export interface SetAsideStatus {
  host: string;
  /** The agent's. */
  pid: number;
  cause: "failing" | "unstable" | "cannotStart" | "unhealthy" | "drained";
  reason: string;
}

export interface RankStatus {
  rank: number;
  localRank: number;
  host: string;
  state: "starting" | "running" | "exited" | "stopping";
  pid: number | null;
  /** Since its last sign of progress. */
  quietSeconds: number | null;
  collectives: number | null;
  /** The part of its recent time that it spent in collectives. */
  waitingShare: number | null;
  /** What it has cost the others in this generation, as a straggler. */
  lostSeconds: number;
  metrics: Metrics;
}

export interface TimelineEntry {
  time: number;
  type:
    | "nodeJoined"
    | "nodeLeft"
    | "nodeLost"
    | "setAside"
    | "readmitted"
    | "started"
    | "stopping"
    | "failed"
    | "ended"
    | "straggler";
  generation: number;
  text: string;
}

export type Curves = { name: string; points: readonly (readonly [time: number, value: number])[] }[];

/** What a saved page holds, as JSON in the element with this id. */
export const SAVED_STATUS_ID = "saved-status";
export interface SavedStatus {
  job: JobStatus;
  curves: Curves;
  time: number;
}
