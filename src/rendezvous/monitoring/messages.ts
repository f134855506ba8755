import * as z from "zod/mini";
import { count, milliseconds, name, text } from "../schema-parts.js";
import { CALLS_KEPT, METRIC_LIMITS } from "./telemetry.js";

/** A node's own addresses, of which PyTorch's store hears. */
export const MAX_ADDRESSES = 64;

export const metricsSchema = z
  .array(
    z.tuple([
      z.string().check(z.minLength(1), z.maxLength(METRIC_LIMITS.nameLength)),
      z.union([z.number(), z.enum(["NaN", "Infinity", "-Infinity"])]),
    ]),
  )
  .check(z.maxLength(METRIC_LIMITS.names));

export const totalsSchema = z.object({ atMs: milliseconds, calls: milliseconds, waitedMs: z.optional(milliseconds) });

const vitalsShape = {
  localRank: count,
  pid: count,
  /** Since its last output, heartbeat or collective, or else since the generation began. */
  quietMs: milliseconds,
  /** The age of its oldest unfinished call. */
  pendingMs: z.optional(milliseconds),
  /** It has touched its heartbeat file, and so must go on doing that. */
  hasHeartbeat: z.optional(z.boolean()),
  /** What the kernel says. Read only once the rank has been quiet for a while. */
  process: z.optional(
    z.object({ state: z.enum(["running", "sleeping", "uninterruptible", "stopped"]), waitChannel: name }),
  ),
};

const rankVitals = z.object({
  ...vitalsShape,
  totals: z.optional(totalsSchema),
  /** Those reported since the last message. */
  metrics: z.optional(metricsSchema),
});
export type RankVitals = z.infer<typeof rankVitals>;

export const callsSchema = z
  .array(
    z.object({
      group: name,
      sequence: z.optional(milliseconds),
      peer: z.optional(count),
      label: name,
      signature: z.optional(name),
      ageMs: milliseconds,
      isPending: z.boolean(),
    }),
  )
  .check(z.maxLength(CALLS_KEPT));

export const rankEvidence = z.object({
  ...vitalsShape,
  /** This generation's last calls, oldest first. */
  calls: callsSchema,
  /** How many it has made, for a worker that cannot say which. */
  callCount: z.optional(milliseconds),
  mainThread: z.optional(
    z.object({ state: z.enum(["busy", "idle", "blocked", "python"]), stack: text, resources: name }),
  ),
  /** For a Python worker that is gone: it exited with 0, or failed because of another rank. */
  exit: z.optional(z.enum(["finished", "failed"])),
});
export type RankEvidence = z.infer<typeof rankEvidence>;

/** Goes from any node to node 0, whose agent serves PyTorch's store: admit these, and perhaps open the port. */
const torchStore = z.object({
  kind: z.literal("torchStore"),
  generation: count,
  addresses: z.array(name).check(z.maxLength(MAX_ADDRESSES)),
  mustOpen: z.boolean(),
});

/**
 * `lastMetrics` are those that a worker reported just before it exited. `evidence` answers a `probe`. `timedOut` says
 * that a worker has given up waiting for another.
 */
export const observation = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("vitals"), generation: count, ranks: z.array(rankVitals) }),
  z.object({ kind: z.literal("lastMetrics"), generation: count, localRank: count, metrics: metricsSchema }),
  z.object({ kind: z.literal("evidence"), generation: count, probe: count, ranks: z.array(rankEvidence) }),
  z.object({ kind: z.literal("stacks"), generation: count, request: count, ranks: z.array(rankEvidence) }),
  z.object({ kind: z.literal("timedOut"), generation: count }),
  torchStore,
]);
export type Observation = z.infer<typeof observation>;

export const monitorMessage = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("probe"), probe: count }),
  z.object({ kind: z.literal("stacks"), request: count }),
  torchStore,
  z.object({
    kind: z.literal("straggler"),
    straggler: z.object({ rank: count, host: name, pid: count, lostSeconds: z.number(), share: z.number() }),
  }),
]);
export type MonitorMessage = z.infer<typeof monitorMessage>;

/** `lostSeconds` is its cost in this generation so far, and `share` the part of the job's time that it now wastes. */
export type Straggler = Extract<MonitorMessage, { kind: "straggler" }>["straggler"];

/** An agent's word on one of its workers, placed in the job. */
export type Placed<Telemetry> = Telemetry & { rank: number; host: string };

/** The answer to `tsrunctl stacks`. */
export interface JobStacks {
  ranks: Placed<RankEvidence>[];
  /** The hosts of nodes that did not answer in time. */
  silentHosts: string[];
}
