import type { Progress } from "../protocol.js";
import type { Snapshot } from "./job-keys.js";
import { isOver, type StoredLeader, type StoredRecord } from "./stored.js";

export type Move =
  | { kind: "follow"; leader: StoredLeader }
  /** Stand for election, to carry on from `record` or, without one, to begin a new run. */
  | { kind: "campaign"; record: StoredRecord | undefined }
  /** This agent's run ended while it was out of touch. */
  | { kind: "hearOutcome"; record: StoredRecord }
  | { kind: "wait" | "giveUp"; reason: string };

export interface Standing {
  /** Set once the agent has been admitted to a run. */
  progress: Progress | undefined;
  isLeaving: boolean;
  /** How long the agent has seen the job without a leader. */
  leaderlessMs: number;
  /** How long ago the agent woke from being suspended. */
  sinceResumedMs: number;
}

/** A newcomer may have the wrong token or settings, and as host it would turn the job's own nodes away. */
const SURVIVORS_HEAD_START_MS = 2000;
/** After a suspension, the old host may be about to take its office back, and the workers can then simply go on. */
const OLD_HOST_HEAD_START_MS = 2500;

/** What an agent that has no server should do, given what etcd holds. */
export function nextMove(seen: Pick<Snapshot, "leader" | "record" | "unfinished">, standing: Standing): Move {
  const { progress, isLeaving, leaderlessMs, sinceResumedMs } = standing;
  const { leader } = seen;
  const record = seen.record ?? (progress && seen.unfinished);
  if (progress && record?.runId !== progress.runId) {
    const found = record ? "etcd now holds another run with its id" : "etcd no longer holds its record";
    return { kind: "giveUp", reason: `the job is over for this node, which lost touch with it: ${found}` };
  }
  if (progress && record?.outcome) return { kind: "hearOutcome", record };
  if (leader && record?.outcome) return { kind: "wait", reason: "the previous job with this id is still ending" };
  if (leader) return { kind: "follow", leader };
  if (isLeaving) return { kind: "wait", reason: "the job has no host, and this node is leaving" };
  if (progress && sinceResumedMs < OLD_HOST_HEAD_START_MS) {
    return { kind: "wait", reason: "the host's lease ran out while the job was suspended" };
  }
  if (progress) return { kind: "campaign", record };
  if (!record || isOver(record)) return { kind: "campaign", record: undefined };
  if (leaderlessMs < SURVIVORS_HEAD_START_MS) return { kind: "wait", reason: "the job's nodes are electing a host" };
  return { kind: "campaign", record };
}
