import { countOf } from "../../common/wording.js";
import { describeMilestone } from "../machine/milestones.js";
import type { Milestone } from "../machine/state.js";
import type { Failure } from "../protocol.js";
import type { TimelineEntry } from "../status/job-status.js";
import { Curve } from "./curve.js";
import { METRIC_LIMITS } from "./telemetry.js";

export const TIMELINE_ENTRIES = 200;
const ENTRY_LENGTH = 1024;

/** What has happened to a job, in bounded space. */
export class JobHistory {
  readonly timeline: TimelineEntry[] = [];
  readonly curves = new Map<string, Curve>();
  /** Generations that failed, by the kind of their root cause. */
  readonly faults: Record<Failure["kind"], number> = { worker: 0, node: 0, hang: 0 };
  lastFailure: (Failure & { generation: number }) | undefined;

  constructor(readonly startedAt: number) {}

  /** Whether a metric is kept. The first names to arrive are. */
  admitsMetric(name: string): boolean {
    if (!this.curves.has(name) && this.curves.size < METRIC_LIMITS.names) this.curves.set(name, new Curve());
    return this.curves.has(name);
  }

  note(entry: TimelineEntry): void {
    this.timeline.push({ ...entry, text: entry.text.slice(0, ENTRY_LENGTH) });
    if (this.timeline.length <= TIMELINE_ENTRIES) return;
    // A large job's arrivals must not push out its generations and failures.
    const arrival = this.timeline.findIndex(({ type }) => type === "nodeJoined");
    this.timeline.splice(Math.max(arrival, 0), 1);
  }

  noteMilestone(milestone: Milestone, generation: number, time: number): void {
    if (milestone.type === "failed") {
      this.lastFailure = { ...milestone.failures[0]!, generation: milestone.generation };
      this.faults[this.lastFailure.kind]++;
    }
    const own = "generation" in milestone ? milestone.generation : generation;
    this.note({ time, type: milestone.type, generation: own, text: describe(milestone) });
  }
}

function describe(milestone: Milestone): string {
  switch (milestone.type) {
    case "started":
      return `generation ${milestone.generation} started with ${countOf(milestone.worldSize, "rank")} on ${countOf(milestone.nodes, "node")}`;
    case "ended":
      return `the job ${milestone.outcome.status === "cancelled" ? "was cancelled" : milestone.outcome.status}: ${milestone.outcome.reason}`;
    default:
      return describeMilestone(milestone);
  }
}
