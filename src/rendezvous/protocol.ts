// Both directions are level-triggered: an agent states its whole condition, and the server states what that agent
// should be doing. Repeating either is harmless, so a reconnection only has to send the latest one again.
import * as z from "zod/mini";
import { monitorMessage, observation } from "./monitoring/messages.js";
import { between, count, MAX_NAME_LENGTH, MAX_TEXT_LENGTH, milliseconds, name, text } from "./schema-parts.js";

export const RENDEZVOUS_PATH = "/rendezvous";

export const RENDEZVOUS_LIMITS = {
  /** For each job, spares included. */
  nodes: 10_000,
  workersPerNode: 4096,
  /** In one report, and in one outcome. The earliest are kept. */
  failures: 64,
  messageLength: MAX_TEXT_LENGTH,
  nameLength: MAX_NAME_LENGTH,
  /** On one server. */
  jobs: 1024,
} as const;

const jobSettings = z
  .object({
    minNodes: between(1, RENDEZVOUS_LIMITS.nodes),
    maxNodes: between(1, RENDEZVOUS_LIMITS.nodes),
    maxRestarts: count,
    /** How long to wait for more nodes after an arrival, while there is room for them. */
    lastCallMs: milliseconds,
    /** How long the job may stay below `minNodes`. */
    joinTimeoutMs: milliseconds,
    /** How long workers may make no progress. Without it, for ever. */
    hangTimeoutMs: z.optional(milliseconds),
    /** A worker that exits with one of these ends the job. */
    noRestartExitCodes: z.optional(z.array(between(1, 255)).check(z.maxLength(255))),
    /** The least time between the second and third starts of a job that keeps failing. It grows from there. */
    backoffMs: z.optional(milliseconds),
    /** How many failures, or dropouts, set a node aside. 0 means that none do. */
    setAsideAfter: z.optional(count),
  })
  .check(z.refine((settings) => settings.minNodes <= settings.maxNodes, "minNodes exceeds maxNodes"));
export type JobSettings = z.infer<typeof jobSettings>;

const nodeInfo = z.object({
  /** Random for each agent, so a restarted agent is a new node. */
  id: name,
  host: name,
  pid: count,
  workers: between(1, RENDEZVOUS_LIMITS.workersPerNode),
  role: name,
  nodeRank: z.optional(count),
  /** Where other nodes can reach this one. */
  address: name,
  /** The user chose `address`, so it is never corrected. */
  addressIsFixed: z.boolean(),
  /** The server's address as this node sees it. */
  serverAddress: name,
  /** The node counts as dead after this long without a heartbeat. */
  silenceMs: milliseconds,
  /** A digest of the script and its arguments. */
  command: z.optional(name),
  /** The same for agents that were started together, such as those of one Slurm job. */
  allocation: z.optional(name),
  hasHealthCheck: z.optional(z.boolean()),
  /** The job ends when this agent goes. */
  hostsServer: z.optional(z.boolean()),
});
export type NodeInfo = z.infer<typeof nodeInfo>;

const failure = z.object({
  kind: z.enum(["worker", "node", "hang"]),
  host: name,
  rank: z.optional(count),
  localRank: z.optional(count),
  pid: z.optional(count),
  exitCode: z.optional(z.int()),
  signal: z.optional(name),
  /** The error, or the last lines of output. */
  message: text,
  errorFile: z.optional(text),
  /** Epoch milliseconds. The server corrects for the difference between the agent's clock and its own. */
  time: z.number(),
  /** It fell because another rank did, so it never leads the summary. */
  secondary: z.optional(z.boolean()),
  /** With `hang`: the evidence does not single this rank out. */
  guess: z.optional(z.boolean()),
  /** It was still running, but had destroyed its process group. */
  leftGroup: z.optional(z.boolean()),
  /** A restart on this node cannot help, as with a missing script. */
  fatal: z.optional(z.boolean()),
});
export type Failure = z.infer<typeof failure>;
const failures = z.array(failure).check(z.maxLength(RENDEZVOUS_LIMITS.failures));

const report = z.object({
  /** The generation of the last `run` or `stop` directive, or 0 before any. */
  generation: count,
  /**
   * `stopping` with failures starts a restart at once; `idle` says that this node is ready for the next generation;
   * `succeeded` says that every worker finished by itself.
   */
  state: z.enum(["idle", "running", "stopping", "succeeded"]),
  /** All of this generation's failures so far, leaving out workers that the agent stopped. */
  failures,
  /** With `idle`: a free port, which becomes MASTER_PORT if this node gets rank 0. */
  masterPort: z.optional(between(0, 65535)),
  /** With `idle`: workers remain, suspended until the next generation. */
  hasSuspended: z.optional(z.boolean()),
  /** A worker here made a commit in this generation. */
  committed: z.optional(z.boolean()),
  /** The latest health check: the `round` of the directive that asked for it, and why it failed if it did. */
  health: z.optional(z.object({ round: count, fault: z.optional(text) })),
});
export type Report = z.infer<typeof report>;

/** Why a node is kept out of the job. */
const exclusion = z.object({
  cause: z.enum(["failing", "unstable", "cannotStart", "unhealthy", "drained"]),
  reason: text,
});
export type Exclusion = z.infer<typeof exclusion>;

/** What must outlive a server for its job to carry on elsewhere. */
const progress = z.object({ runId: name, generation: count, restarts: count });
export type Progress = z.infer<typeof progress>;

export const agentMessage = z.discriminatedUnion("type", [
  z.object({
    type: z.literal("join"),
    settings: jobSettings,
    node: nodeInfo,
    report,
    sentAt: z.number(),
    leaving: z.boolean(),
    progress: z.optional(progress),
    /** As the last directive said. */
    setAside: z.optional(exclusion),
  }),
  z.object({ type: z.literal("report"), report, sentAt: z.number() }),
  z.object({ type: z.literal("leave") }),
  z.object({ type: z.literal("cancel"), reason: text, exitCode: between(1, 255) }),
  z.object({ type: z.literal("observation"), observation }),
]);
export type AgentMessage = z.infer<typeof agentMessage>;

const assignment = z.object({
  generation: count,
  /** Restarts that the whole job has spent. */
  restarts: count,
  groupRank: count,
  groupWorldSize: count,
  /** The global rank of this node's local rank 0. */
  firstRank: count,
  worldSize: count,
  firstRoleRank: count,
  roleWorldSize: count,
  masterAddr: name,
  masterPort: count,
  /** The address on which this node's workers should listen. */
  localAddr: name,
});
export type Assignment = z.infer<typeof assignment>;

export const outcome = z.object({
  status: z.enum(["succeeded", "failed", "cancelled"]),
  /** What every agent exits with. */
  exitCode: between(0, 255),
  reason: z.string(),
  restarts: count,
  /** From all nodes, the root cause first. */
  failures,
});
export type Outcome = z.infer<typeof outcome>;

/** `resize` is planned and free. `disconnected` means that this node's generation went on, or ended, without it. */
const stopCause = z.enum(["failure", "hang", "resize", "disconnected"]);
export type StopCause = z.infer<typeof stopCause>;

const directive = z.discriminatedUnion("kind", [
  z.object({
    kind: z.literal("wait"),
    reason: z.string(),
    /** The job is running without this node. */
    spare: z.boolean(),
    /** The job is pausing before a restart. */
    isBackoff: z.optional(z.boolean()),
    setAside: z.optional(exclusion),
  }),
  /** Run the health check until it passes, and report each change. */
  z.object({ kind: z.literal("check"), round: count }),
  z.object({ kind: z.literal("run"), assignment }),
  z.object({
    kind: z.literal("stop"),
    generation: count,
    cause: stopCause,
    reason: z.string(),
    /** No generation will follow: `end` comes once every node has stopped. */
    final: z.boolean(),
    /** With `hang`: the ranks to kill, which may be in no state to stop by themselves, and the diagnosis. */
    hungRanks: z.optional(z.array(count)),
    hang: z.optional(failure),
    setAside: z.optional(exclusion),
  }),
  z.object({ kind: z.literal("end"), outcome }),
]);
export type Directive = z.infer<typeof directive>;

/** News of a node, this one or another, for the agent's log. */
const nodeNews = z.discriminatedUnion("type", [
  z.object({ type: z.literal("setAside"), host: name, pid: count, ...exclusion.shape }),
  z.object({ type: z.literal("readmitted"), host: name, pid: count, reason: text }),
]);
export type NodeNews = z.infer<typeof nodeNews>;

export const serverMessage = z.discriminatedUnion("type", [
  z.object({ type: z.literal("joined"), runId: name, notices: z.array(z.string()) }),
  z.object({ type: z.literal("directive"), directive }),
  z.object({ type: z.literal("news"), news: nodeNews }),
  z.object({ type: z.literal("monitor"), message: monitorMessage }),
]);
export type ServerMessage = z.infer<typeof serverMessage>;
