export interface RankFailure {
  /** `node` means that a whole node was lost, and there is then no rank. */
  kind: "worker" | "node" | "hang";
  host: string;
  rank?: number;
  localRank?: number;
  pid?: number;
  exitCode?: number;
  signal?: string;
  /** The error with its stack, or else the last lines of stderr. */
  message: string;
  /** A path on `host`, if log files are kept. */
  errorFile?: string;
  /** Milliseconds since the epoch. */
  time: number;
  /** It fell because another rank did. */
  secondary?: boolean;
}

interface WorkerIdentity {
  rank: number;
  localRank: number;
  host: string;
  /** Undefined if the process could not be started. */
  pid: number | undefined;
}

/** What happens to a job, as this node sees it. */
export type LaunchEvent =
  /** `backoff` is set while the job pauses before a restart. */
  | { type: "waiting"; reason: string; spare: boolean; backoff?: boolean }
  /** A node, this one or another, is kept out of the job. `pid` is that of its agent. */
  | {
      type: "setAside";
      host: string;
      pid: number;
      cause: "failing" | "unstable" | "cannotStart" | "unhealthy" | "drained";
      reason: string;
    }
  | { type: "readmitted"; host: string; pid: number; reason: string }
  | { type: "started"; generation: number; restarts: number; worldSize: number; nodes: number; nodeRank: number }
  | ({ type: "workerStarted"; generation: number } & WorkerIdentity)
  | ({ type: "workerExited"; exitCode?: number; signal?: string; failure?: RankFailure } & WorkerIdentity)
  | {
      type: "stopping";
      generation: number;
      cause: "failure" | "hang" | "resize" | "disconnected";
      reason: string;
      /** No generation will follow. */
      final: boolean;
    }
  /** Where the job can be watched. The link holds a read-only key. */
  | { type: "statusPage"; url: string }
  /** The failure names the culprit, on whichever node, and its message is the diagnosis. `stopping` follows. */
  | { type: "hang"; generation: number; failure: RankFailure }
  /** The others wait for this rank `share` of the time, which has cost `lostSeconds` in this generation. */
  | {
      type: "straggler";
      generation: number;
      rank: number;
      host: string;
      pid: number;
      share: number;
      lostSeconds: number;
    }
  | { type: "ended"; status: "succeeded" | "failed" | "cancelled"; exitCode: number; reason: string; restarts: number };
