import type {
  Assignment,
  Directive,
  Exclusion,
  Failure,
  JobSettings,
  NodeInfo,
  Outcome,
  Progress,
  Report,
  StopCause,
} from "../protocol.js";

export interface Node {
  readonly info: NodeInfo;
  readonly report: Report;
  readonly joinedAt: number;
  /** Set while its connection is closed. */
  readonly away?: { readonly since: number; readonly deadline: number } | undefined;
  readonly leaving: boolean;
  /** Present while the node is a member of the job's latest generation. */
  readonly assignment?: Assignment | undefined;
  readonly succeeded?: boolean;
  /** With `succeeded`: when the job first heard of that. */
  readonly succeededAt?: number;
  /** The last directive sent on the current connection. */
  readonly told?: Directive | undefined;
  /** The failures that began on this node. */
  readonly strikes: readonly Strike[];
  /** When it was lost from a generation, lately. */
  readonly dropouts: readonly number[];
  /** Why the job would rather do without it. Health is not held here: it comes with each report. */
  readonly objection?: Exclusion | undefined;
  /** Set while the job does keep it out. */
  readonly setAside?: Exclusion | undefined;
  /** With `cannotStart`: how long it took to fail. */
  readonly failedAfterMs?: number;
  /** Set once it has been told to exit, although the job goes on. */
  readonly dismissal?: Outcome;
}

/** How a generation failed, in as much detail as is needed to recognise the same failure elsewhere. */
export interface Strike {
  /** An exit code, a signal or a hang. */
  readonly symptom: string;
  /** How long the generation had run. */
  readonly afterMs: number;
  readonly time: number;
}

/** A node that was lost, remembered in case it, or a new agent on its host, comes back. */
export interface LostNode {
  readonly info: NodeInfo;
  readonly dropouts: readonly number[];
}

/** A diagnosis: the failure names the first of the ranks at fault. */
export interface Hang {
  failure: Failure;
  ranks: number[];
}

export interface Stopping {
  readonly name: "stopping";
  readonly since: number;
  readonly cause: StopCause;
  readonly reason: string;
  /** Nothing that could still be reported would let the job go on. */
  readonly final: boolean;
  readonly hang?: Hang;
}

export type Phase =
  | { readonly name: "gathering"; readonly shortSince?: number | undefined }
  | { readonly name: "running" }
  | Stopping
  | { readonly name: "ended"; readonly outcome: Outcome };

/** What is known of the latest generation, apart from its nodes and failures. */
export interface Run {
  readonly startedAt: number;
  readonly size: number;
  /** The command of its nodes, if there are several and all have the same one. */
  readonly command?: string | undefined;
  /** Likewise, the allocation that they were all started in. */
  readonly allocation?: string | undefined;
  /** Set when the job succeeds: the spares that it never used are enough to be a job of their own. */
  readonly hasSecondJob?: boolean;
  /** When a member first announced that it was leaving. */
  readonly leftAt?: number | undefined;
  /** When the first member to be lost was last heard from. */
  readonly lostAt?: number | undefined;
  /** Members whose heartbeats stopped. */
  readonly silent: number;
}

export interface Job {
  readonly runId: string;
  readonly settings: JobSettings;
  phase: Phase;
  /** The latest generation that this server started. */
  generation: number;
  /** Above `generation` when nodes arrive from an earlier server of the same job. */
  highestGeneration: number;
  restarts: number;
  run: Run;
  /** Members of the latest generation that have not succeeded, including any that are gone. */
  unfinished: number;
  /** Oldest first. */
  nodes: Map<string, Node>;
  /** The latest generation's failures, by node id. A hang, which no one node can tell, has a key of its own. */
  failures: Map<string, readonly Failure[]>;
  /** The last few members that went away, for saying whom the job waits for. */
  departed: readonly string[];
  /** The latest few. */
  lostNodes: readonly LostNode[];
  /** The latest few nodes that were told to exit, for the status. */
  dismissed: readonly Node[];
  /** Failures that followed the job away from a node that was set aside. No node is blamed for them again. */
  scriptFaults: readonly Strike[];
  /** Generations that have failed since the job last made progress. */
  failuresInARow: number;
  /** The end of the pause before a restart. */
  restartAt: number;
  /** Why the job is not training, while it is gathering or stopping. */
  waitingFor?: string | undefined;
  lastNoticeAt: number;
}

export type Event =
  | {
      type: "join";
      node: NodeInfo;
      settings: JobSettings;
      report: Report;
      leaving: boolean;
      progress?: Progress;
      setAside?: Exclusion;
    }
  | { type: "report"; nodeId: string; report: Report }
  | { type: "leave"; nodeId: string }
  | { type: "cancel"; nodeId: string; reason: string; exitCode: number }
  /** The connection closed. The node may yet come back. */
  | { type: "disconnect"; nodeId: string }
  /** Its heartbeats stopped. */
  | { type: "silent"; nodeId: string }
  | { type: "drain"; nodeId: string; reason: string }
  | { type: "readmit"; nodeId: string }
  /** The server's own process did not run for this long, so no deadline may count that time. */
  | { type: "resumed"; pausedMs: number }
  | ({ type: "hang"; generation: number } & Hang);

/** Something worth a line in the job's history. */
export type Milestone =
  | { type: "nodeJoined" | "nodeLeft" | "nodeLost"; host: string; pid: number }
  | ({ type: "setAside"; host: string; pid: number } & Exclusion)
  | { type: "readmitted"; host: string; pid: number; reason: string }
  | { type: "started"; generation: number; nodes: number; worldSize: number }
  | { type: "stopping"; generation: number; cause: StopCause; reason: string }
  /** Once every node has stopped, so the root cause is known and comes first. */
  | { type: "failed"; generation: number; failures: Failure[] }
  | { type: "ended"; outcome: Outcome };

export type Effect =
  | { type: "admit"; nodeId: string; notices: string[] }
  | { type: "refuse"; nodeId: string; reason: string }
  /** Close the node's connection: it may join again as a newcomer. */
  | { type: "expel"; nodeId: string }
  | { type: "direct"; nodeId: string; directive: Directive }
  /** `nodeId` is the node that the milestone is about, if it should hear of it. */
  | { type: "record"; milestone: Milestone; nodeId?: string };

/** One transition in the making: a private copy of the job, and the effects so far. */
export interface Step {
  readonly job: Job;
  readonly now: number;
  readonly effects: Effect[];
  /** The earliest time at which the job could change with no event. */
  wakeAt: number;
  /** Node ids by `--node-rank`. Built by the first join that needs it, so that a batch of joins is not quadratic. */
  nodeRanks?: Map<number, string>;
}

export function newJob(settings: JobSettings, progress: Progress): Job {
  return {
    runId: progress.runId,
    settings,
    phase: { name: "gathering" },
    generation: progress.generation,
    highestGeneration: progress.generation,
    restarts: progress.restarts,
    run: { startedAt: 0, size: 0, silent: 0 },
    unfinished: 0,
    nodes: new Map(),
    failures: new Map(),
    departed: [],
    lostNodes: [],
    dismissed: [],
    scriptFaults: [],
    failuresInARow: 0,
    restartAt: Number.NEGATIVE_INFINITY,
    lastNoticeAt: Number.NEGATIVE_INFINITY,
  };
}

export function updateNode(job: Job, node: Node, changes: Partial<Node>): Node {
  const updated = { ...node, ...changes };
  job.nodes.set(node.info.id, updated);
  return updated;
}

export function record(step: Step, milestone: Milestone, nodeId?: string): void {
  step.effects.push({ type: "record", milestone, nodeId });
}

/** Asks for `advance` to be called again at `time`, unless that has passed. */
export function setAlarm(step: Step, time: number): void {
  if (time > step.now) step.wakeAt = Math.min(step.wakeAt, time);
}

export function nameOf({ host, pid }: Pick<NodeInfo, "host" | "pid">): string {
  return `${host} (agent pid ${pid})`;
}
