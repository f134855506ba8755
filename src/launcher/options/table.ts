// Every option, once. The command line, its help, the PET_* variables, launch()'s schema and the defaults derive from it.
import type * as z from "zod/mini";
import { LOG_FORMATS, LOG_LEVELS } from "../logs/agent-log.js";
import type { LaunchOptions } from "./launch-options.js";
import { rendezvousConf } from "./rendezvous-conf.js";
import * as is from "./values.js";

export const GROUPS = {
  job: "Job",
  nodes: "Several nodes",
  workers: "Workers",
  logs: "Logs",
  torchrun: "Accepted from torchrun, with a notice",
  other: "Other",
} as const;

export interface Row {
  schema: z.ZodMiniType;
  /** Where the help lists the flag, whose name is the row's key in kebab case. A row with no group has no flag. */
  group?: keyof typeof GROUPS;
  /** What the help calls the value. A flag with none is a switch. */
  value?: string;
  help?: string;
  short?: string;
  /** Written as a user would write it. */
  default?: string | number;
  /** Read if neither the flag nor its PET_* variable is given, and by `launch()` too. */
  variable?: string;
  /** Job templates expand an unused setting to an empty value, which then counts as not given. */
  mayBeEmpty?: true;
  /** The value may begin with one dash, which otherwise shows that it was left out. */
  mayBeDashed?: true;
  /** Said when the flag is given, because it does not do what it does in torchrun. */
  notice?: string;
  /**
   * Counts the releases that added flags, from 1. An abbreviation means the oldest flag that it fits, so a new flag
   * must take a number above those of all released flags.
   */
  since?: number;
}

/** The options of both `launch()` and the command line. */
// biome-ignore format: a table reads best with one row a line
export const LAUNCH_OPTIONS = {
  nnodes: { group: "job", value: "N|MIN:MAX", schema: is.nodeRange, default: 1, help: "How many nodes; a range makes the job elastic" },
  nprocPerNode: { group: "job", value: "N|gpu|cpu|auto", schema: is.workerCount, default: 1, help: "Workers on this node" },
  maxRestarts: { group: "job", value: "N", schema: is.integer(0, 2 ** 31 - 1), default: 0, help: "Faults that the whole job survives" },
  noRestartExitCodes: { group: "job", value: "CODES", schema: is.exitCodes, mayBeEmpty: true, since: 2, help: "End the job at once if a worker exits with one of these, as in 78,93" },
  role: { group: "job", value: "NAME", schema: is.name, default: "default", help: "This node's role, for ROLE_RANK and log prefixes" },
  shutdownTimeout: { group: "job", value: "SECONDS", schema: is.seconds(0), default: 30, variable: "TORCH_ELASTIC_SHUTDOWN_TIMEOUT", help: "Time that workers get to stop before they are killed" },
  hangTimeout: { group: "job", value: "SECONDS", schema: is.seconds(0.1), help: "Name the culprit and fail the generation after this long without a collective, output or a touch of $TSRUN_HEARTBEAT_FILE" },

  rdzvEndpoint: { group: "nodes", value: "HOST:PORT", schema: is.text, mayBeEmpty: true, help: "Where agents meet; the one that can bind it hosts the server (the port is 29400 if left out)" },
  rdzvId: { group: "nodes", value: "ID", schema: is.name, mayBeEmpty: true, help: "The job's name, the same on every node" },
  rdzvBackend: { group: "nodes", value: "static|c10d|etcd", schema: is.choice(["static", "c10d", "etcd", "etcd-v2"]), default: "static", help: "The first two mean tsrun's own server; with etcd, agents elect its host, and the endpoint lists etcd's members" },
  rdzvConf: { group: "nodes", value: "KEY=VALUE,…", schema: rendezvousConf, mayBeEmpty: true, help: "join_timeout, last_call_timeout, read_timeout, close_timeout, keep_alive_interval, keep_alive_max_attempt, restart_backoff, set_aside_after, is_host; for etcd: protocol, cacert, cert, key, etcd_prefix, lease_ttl, user, password_file" },
  standalone: { group: "nodes", schema: is.boolean, help: "One node, on a free loopback port, whatever endpoint is set" },
  nodeRank: { group: "nodes", value: "N", schema: is.integer(0, is.MAX_NODES - 1), help: "This node's place in the order of ranks" },
  masterAddr: { group: "nodes", value: "HOST", schema: is.host, help: "The endpoint's host, without --rdzv-endpoint" },
  masterPort: { group: "nodes", value: "PORT", schema: is.integer(0, 65535), help: "The endpoint's port, without --rdzv-endpoint; on one node, the workers' MASTER_PORT" },
  localAddr: { group: "nodes", value: "HOST", schema: is.host, mayBeEmpty: true, help: "The address to advertise, in place of the one by which this node reaches the server" },
  networkInterface: { group: "nodes", value: "NAME", schema: is.name, variable: "TSRUN_NETWORK_INTERFACE", help: "Advertise this interface's address, so that workers talk over it" },
  hostSuffix: { group: "nodes", value: "TEXT", schema: is.hostSuffix, variable: "TSRUN_HOST_SUFFIX", mayBeDashed: true, help: "Under Slurm, reach the first node by its name and this, such as -ib" },
  healthCheck: { group: "nodes", value: "COMMAND", schema: is.text, mayBeEmpty: true, since: 2, help: "A shell command that must succeed on a node before it joins a generation" },
  healthCheckTimeout: { group: "nodes", value: "SECONDS", schema: is.seconds(0.1), default: 60, since: 2, help: "A health check that takes longer has failed" },

  module: { group: "workers", short: "m", schema: is.boolean, help: "The script is a Python module, as with python -m" },
  noPython: { group: "workers", schema: is.boolean, help: "The script is a program, to be run as it is" },
  localRankArg: { group: "workers", schema: is.boolean, help: "Pass --local-rank=N first, as torch.distributed.launch does" },
  virtualLocalRank: { group: "workers", schema: is.boolean, help: "Give each worker LOCAL_RANK=0 and only its own GPU" },
  numaBinding: { group: "workers", value: "MODE", schema: is.choice(["node", "socket", "exclusive", "core-complex"]), help: "Keep each worker on CPUs near its GPU: node, socket, exclusive or core-complex" },
  warmRestart: { group: "workers", schema: is.boolean, since: 2, help: "Restart Python workers from a process that has already imported the installed packages" },
  noPythonMonitor: { group: "workers", schema: is.boolean, since: 2, help: "Do not load tsrun's module, which reports collectives and stacks, into Python workers" },

  logDir: { group: "logs", value: "DIR", schema: is.text, mayBeEmpty: true, help: "Keep log and error files here" },
  redirects: { group: "logs", short: "r", value: "STREAMS", schema: is.streamChoice, help: "Write to files only: 1 stdout, 2 stderr, 3 both, or by local rank, as in 0:1,1:3" },
  tee: { group: "logs", short: "t", value: "STREAMS", schema: is.streamChoice, help: "Write to files and to the console; takes what --redirects does" },
  localRanksFilter: { group: "logs", value: "RANKS", schema: is.localRanks, mayBeEmpty: true, help: "Show only these local ranks on the console, as in 0,1" },
  duplicateStdoutFilters: { group: "logs", value: "TEXTS", schema: is.substrings, mayBeEmpty: true, help: "Copy lines that hold any of these, as in loss,epoch, to filtered_stdout.log" },
  duplicateStderrFilters: { group: "logs", value: "TEXTS", schema: is.substrings, mayBeEmpty: true, help: "Copy lines that hold any of these to filtered_stderr.log" },
  logLinePrefixTemplate: { group: "logs", value: "TEXT", schema: is.text, variable: "TORCHELASTIC_LOG_LINE_PREFIX_TEMPLATE", help: `Put before each line; may use \${rank}, \${local_rank}, \${role_name}, \${hostname}` },
  eventLog: { group: "logs", value: "FILE", schema: is.text, help: "Append the agent's events to this file, as JSON lines" },
  logLevel: { group: "logs", value: "LEVEL", schema: is.choice(LOG_LEVELS), default: "info", variable: "TSRUN_LOG_LEVEL", help: "How much the agent says: debug, info, warn, error or silent" },
  logFormat: { group: "logs", value: "text|json", schema: is.choice(LOG_FORMATS), default: "text", variable: "TSRUN_LOG_FORMAT", since: 2, help: "How the agent says it; json gives pino's lines, for log collectors" },

  entrypoint: { schema: is.script },
  args: { schema: is.texts },
  token: { schema: is.secret, variable: "TSRUN_TOKEN" },
  env: { schema: is.environment },
  cwd: { schema: is.text },
  stdout: { schema: is.writable },
  stderr: { schema: is.writable },
  signal: { schema: is.abortSignal },
  onEvent: { schema: is.callback<NonNullable<LaunchOptions["onEvent"]>>() },
} satisfies Record<keyof LaunchOptions, Row>;

/** The flags that `launch()` has no option for. */
// biome-ignore format: a table reads best with one row a line
export const COMMAND_OPTIONS = {
  signalsToHandle: { group: "job", value: "NAMES", schema: is.stopSignals, default: "SIGTERM,SIGINT,SIGHUP,SIGQUIT", help: "Signals that stop the job" },
  hosts: { group: "nodes", value: "HOST,…", schema: is.text, mayBeEmpty: true, since: 2, help: "Start an agent on each of these machines over ssh" },
  hostfile: { group: "nodes", value: "FILE", schema: is.text, mayBeEmpty: true, since: 2, help: "Likewise, from a file with lines such as: node1 slots=8" },

  monitorInterval: { group: "torchrun", value: "SECONDS", schema: is.seconds(0), help: "Not needed: a worker's exit is seen at once", notice: "has no effect: tsrun sees a worker's exit at once, without polling" },
  startMethod: { group: "torchrun", value: "METHOD", schema: is.choice(["spawn", "fork", "forkserver"]), help: "Not needed: every worker is a new process", notice: "has no effect: it sets up Python's multiprocessing, and tsrun starts each worker as a new process" },
  runPath: { group: "torchrun", schema: is.boolean, help: "Runs the script with Python, as a process of its own", notice: "only makes sense inside Python: tsrun runs the script with Python, as a process of its own" },
  eventLogHandler: { group: "torchrun", value: "NAME", schema: is.text, help: "Python plugins are not loaded", notice: "has no effect: it names a Python plugin, which tsrun cannot load" },
  logsSpecs: { group: "torchrun", value: "NAME", schema: is.text, help: "Python plugins are not loaded", notice: "has no effect: it names a Python plugin, which tsrun cannot load; see --log-dir, --redirects and --tee" },

  help: { group: "other", short: "h", schema: is.boolean, help: "Show this help" },
  version: { group: "other", schema: is.boolean, help: "Show the version" },
} satisfies Record<string, Row>;
