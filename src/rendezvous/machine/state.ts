import type {
  Assignment,
  Directive,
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
  readonly disconnectedAt?: number | undefined;
  readonly leaving: boolean;
  /** Present while the node is a member of the job's latest generation. */
  readonly assignment?: Assignment | undefined;
  readonly succeeded?: boolean;
  /** The last directive sent on the current connection. */
  readonly told?: Directive | undefined;
}

/** A diagnosis: the failure names the first of the ranks at fault. */
export interface Hang {
  failure: Failure;
  ranks: number[];
}

export type Phase =
  | { readonly name: "gathering"; readonly shortSince?: number | undefined }
  | { readonly name: "running" }
  | {
      readonly name: "stopping";
      readonly cause: StopCause;
      readonly reason: string;
      readonly final: boolean;
      readonly hang?: Hang;
    }
  | { readonly name: "ended"; readonly outcome: Outcome };

export interface Job {
  readonly runId: string;
  readonly settings: JobSettings;
  phase: Phase;
  /** The latest generation that this server started. */
  generation: number;
  /** Above `generation` when nodes arrive from an earlier server of the same job. */
  highestGeneration: number;
  restarts: number;
  /** Members of the latest generation that have not succeeded, including any that are gone. */
  unfinished: number;
  /** Oldest first. */
  nodes: Map<string, Node>;
  /** The latest generation's failures, by node id. A hang, which no one node can tell, has a key of its own. */
  failures: ReadonlyMap<string, readonly Failure[]>;
  /** The last few members that went away, for saying whom the job waits for. */
  departed: readonly string[];
  /** Why the job is not training, while it is gathering or stopping. */
  waitingFor?: string | undefined;
  lastNoticeAt: number;
}

export type Event =
  | { type: "join"; node: NodeInfo; settings: JobSettings; report: Report; leaving: boolean; progress?: Progress }
  | { type: "report"; nodeId: string; report: Report }
  | { type: "leave"; nodeId: string }
  | { type: "cancel"; nodeId: string; reason: string; exitCode: number }
  /** The connection closed. The node may yet come back. */
  | { type: "disconnect"; nodeId: string }
  /** Its heartbeats stopped. */
  | { type: "silent"; nodeId: string }
  | ({ type: "hang"; generation: number } & Hang);

/** Something worth a line in the job's history. */
export type Milestone =
  | { type: "nodeJoined" | "nodeLeft" | "nodeLost"; host: string; pid: number }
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
  | { type: "record"; milestone: Milestone };

/** One transition in the making: a private copy of the job, and the effects so far. */
export interface Step {
  readonly job: Job;
  readonly now: number;
  readonly effects: Effect[];
  /** The earliest time at which the job could change with no event. */
  wakeAt: number;
}

export function newJob(settings: JobSettings, progress: Progress): Job {
  return {
    runId: progress.runId,
    settings,
    phase: { name: "gathering" },
    generation: progress.generation,
    highestGeneration: progress.generation,
    restarts: progress.restarts,
    unfinished: 0,
    nodes: new Map(),
    failures: new Map(),
    departed: [],
    lastNoticeAt: Number.NEGATIVE_INFINITY,
  };
}

export function updateNode(job: Job, node: Node, changes: Partial<Node>): Node {
  const updated = { ...node, ...changes };
  job.nodes.set(node.info.id, updated);
  return updated;
}

export function record(step: Step, milestone: Milestone): void {
  step.effects.push({ type: "record", milestone });
}

/** Asks for `advance` to be called again at `time`, unless that has passed. */
export function setAlarm(step: Step, time: number): void {
  if (time > step.now) step.wakeAt = Math.min(step.wakeAt, time);
}

export function nameOf({ host, pid }: NodeInfo): string {
  return `${host} (agent pid ${pid})`;
}
