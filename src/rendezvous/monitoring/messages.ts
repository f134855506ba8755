// The schemas are built on first use: a job that ends within half a second never needs them.
import * as z from "zod/mini";
import { count, milliseconds, name, text } from "../schema-parts.js";
import { CALLS_KEPT, METRIC_LIMITS } from "./telemetry.js";

export const metricsSchema = z.lazy(() =>
  z
    .array(
      z.tuple([
        z.string().check(z.minLength(1), z.maxLength(METRIC_LIMITS.nameLength)),
        z.union([z.number(), z.enum(["NaN", "Infinity", "-Infinity"])]),
      ]),
    )
    .check(z.maxLength(METRIC_LIMITS.names)),
);

export const totalsSchema = z.lazy(() => z.object({ atMs: milliseconds, calls: milliseconds, waitedMs: milliseconds }));

const vitalsShape = () => ({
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
});

const rankVitals = z.lazy(() =>
  z.object({
    ...vitalsShape(),
    totals: z.optional(totalsSchema),
    /** Those reported since the last message. */
    metrics: z.optional(metricsSchema),
  }),
);
export type RankVitals = z.infer<typeof rankVitals>;

export const rankEvidence = z.lazy(() => {
  const call = z.object({
    group: name,
    sequence: z.optional(milliseconds),
    peer: z.optional(count),
    label: name,
    ageMs: milliseconds,
    isPending: z.boolean(),
  });
  return z.object({
    ...vitalsShape(),
    /** This generation's last calls, oldest first. */
    calls: z.array(call).check(z.maxLength(CALLS_KEPT)),
    mainThread: z.optional(z.object({ state: z.enum(["busy", "idle", "blocked"]), stack: text, resources: name })),
  });
});
export type RankEvidence = z.infer<typeof rankEvidence>;

/** Both list the node's live workers. `evidence` answers a `probe`. */
export const observation = z.lazy(() =>
  z.discriminatedUnion("kind", [
    z.object({ kind: z.literal("vitals"), generation: count, ranks: z.array(rankVitals) }),
    z.object({ kind: z.literal("evidence"), generation: count, probe: count, ranks: z.array(rankEvidence) }),
  ]),
);
export type Observation = z.infer<typeof observation>;

export const monitorMessage = z.lazy(() =>
  z.discriminatedUnion("kind", [
    z.object({ kind: z.literal("probe"), probe: count }),
    z.object({
      kind: z.literal("straggler"),
      straggler: z.object({ rank: count, host: name, pid: count, lostSeconds: z.number(), share: z.number() }),
    }),
  ]),
);
export type MonitorMessage = z.infer<typeof monitorMessage>;

/** `lostSeconds` is its cost in this generation so far, and `share` the part of the job's time that it now wastes. */
export type Straggler = Extract<MonitorMessage, { kind: "straggler" }>["straggler"];

/** An agent's word on one of its workers, placed in the job. */
export type Placed<Telemetry> = Telemetry & { rank: number; host: string };
