import type { Writable } from "node:stream";
import type { LaunchEvent } from "../launch-event.js";

export type Environment = Record<string, string | undefined>;

/** 0 neither stream, 1 stdout, 2 stderr, 3 both: for every worker, or by local rank. */
export type StreamChoice = number | Readonly<Record<number, number>>;

/** torchrun's `--rdzv-conf` keys. Times are in seconds. */
export interface RendezvousConf {
  /** How long to wait for enough nodes. Default 600. */
  join_timeout?: number;
  /** The static backend's name for `join_timeout`. */
  timeout?: number;
  /** How long to wait for more nodes once the minimum is there. */
  last_call_timeout?: number;
  /** How long to try to reach the server after losing it. */
  read_timeout?: number;
  /** How long the hosting agent waits for the others to hear the outcome. */
  close_timeout?: number;
  /** Time between heartbeats. */
  keep_alive_interval?: number;
  /** A node is dropped after this many heartbeats are missed. */
  keep_alive_max_attempt?: number;
  /** The first pause between restarts that make no progress. Default 0.5, and 0 means none. */
  restart_backoff?: number;
  /** How many faults in a row a node may cause before it is set aside: see docs/bad-nodes.md. */
  set_aside_after?: number;
  /** Whether this agent must host the server, or must not. By default it does if it can. */
  is_host?: boolean;
  /** For etcd: see docs/server.md#electing-the-host-through-etcd. */
  protocol?: "http" | "https";
  cacert?: string;
  cert?: string;
  key?: string;
  etcd_prefix?: string;
  lease_ttl?: number;
  user?: string;
  password_file?: string;
}

/** Each option that has a flag of the same name means what the flag does: see docs/torchrun.md. */
export interface LaunchOptions {
  /** A `.ts`, `.js` or `.py` file; a Python module with `module`; any program with `noPython`. */
  entrypoint: string | URL;
  /** Passed on untouched, except that `${local_rank}` is substituted. */
  args?: readonly string[];
  module?: boolean;
  noPython?: boolean;
  /** Put `--local-rank=N` before the arguments, as `torch.distributed.launch` does. */
  localRankArg?: boolean;
  virtualLocalRank?: boolean;
  /** Keeps each worker on CPUs near its GPU. */
  numaBinding?: "node" | "socket" | "exclusive" | "core-complex";
  /** Restart Python workers from a process that has already imported the installed packages. */
  warmRestart?: boolean;
  /** Do not load tsrun's module into Python workers. */
  noPythonMonitor?: boolean;

  /** Default 1. A range makes the job elastic. */
  nnodes?: number | `${number}:${number}` | { min: number; max: number };
  /** Default 1. */
  nprocPerNode?: number | "auto" | "cpu" | "gpu" | "xpu";
  /** For the whole job. Default 0. */
  maxRestarts?: number;
  /** A worker that exits with one of these ends the job at once. */
  noRestartExitCodes?: readonly number[];
  role?: string;
  /** Seconds between asking workers to stop and killing them. Default 30. */
  shutdownTimeout?: number;
  /** Seconds without progress after which the job is diagnosed, and treated as failed. By default, never. */
  hangTimeout?: number;

  rdzvBackend?: "static" | "c10d" | "etcd" | "etcd-v2";
  /** `HOST:PORT` of the server, or of each etcd member with commas between. A job of one node needs none. */
  rdzvEndpoint?: string;
  rdzvId?: string;
  rdzvConf?: RendezvousConf;
  standalone?: boolean;
  nodeRank?: number;
  masterAddr?: string;
  masterPort?: number;
  localAddr?: string;
  /** Advertise this interface's address, such as that of `ib0`. Default `TSRUN_NETWORK_INTERFACE`. */
  networkInterface?: string;
  /** Added to the name of Slurm's first node, such as `-ib`. Default `TSRUN_HOST_SUFFIX`. */
  hostSuffix?: string;
  /** A shell command that must succeed on this node before it joins a generation. */
  healthCheck?: string;
  /** Seconds after which a health check has failed. Default 60. */
  healthCheckTimeout?: number;
  /** The job's secret. Default `TSRUN_TOKEN`. */
  token?: string;

  logDir?: string;
  redirects?: StreamChoice;
  tee?: StreamChoice;
  localRanksFilter?: readonly number[];
  duplicateStdoutFilters?: readonly string[];
  duplicateStderrFilters?: readonly string[];
  /** Put before each line, with `${rank}`, `${local_rank}`, `${role_name}` and `${hostname}` substituted. */
  logLinePrefixTemplate?: string;
  /** A file to which the agent appends its events, as JSON lines. */
  eventLog?: string;
  /** How much the agent itself says. Default `info`. */
  logLevel?: "debug" | "info" | "warn" | "error" | "silent";
  /** `json` gives the agent's messages as pino's own lines. Default `text`. */
  logFormat?: "text" | "json";

  /** Laid over `process.env`, for the agent's settings and for the workers. `undefined` removes a variable. */
  env?: Environment;
  /** The workers' folder, and the base of relative paths. Default `process.cwd()`. */
  cwd?: string;
  /** Where the workers' output goes. Default `process.stdout`. */
  stdout?: Writable;
  /** Where the workers' errors and the agent's messages go. Default `process.stderr`. */
  stderr?: Writable;
  /** Stops the workers with SIGTERM, after which `launch()` rejects with the signal's reason. */
  signal?: AbortSignal;
  onEvent?: (event: LaunchEvent) => void;
}
