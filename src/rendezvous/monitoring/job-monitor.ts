import type { Event, Job, Milestone, Node } from "../machine/state.js";
import { HangInquiry } from "./hang-inquiry.js";
import { JobHistory } from "./job-history.js";
import type { JobStacks, MonitorMessage, Observation, Placed, RankVitals, Straggler } from "./messages.js";
import { StackRequests } from "./stack-requests.js";
import { describeStraggler, type Pace, type TimedTotals, updatePaces } from "./stragglers.js";
import { vitalsIntervalMs } from "./telemetry.js";

export interface MonitoredJob {
  readonly job: Readonly<Job>;
  submit(event: Event): void;
  tell(nodeId: string, message: MonitorMessage): void;
}

/** In intervals between an agent's vitals, as is the next. */
const REVIEW_INTERVALS = 0.8;
/** Nodes report one step at different moments, and a sum taken between them would show a dip that never was. */
const SETTLING_INTERVALS = 1.5;
const STRAGGLER_REMINDER_MS = 300_000;
const STRAGGLERS_ANNOUNCED = 8;

/** What is known of the latest generation's ranks. */
class Readings {
  /** Live workers, by node id. */
  readonly vitals = new Map<string, Placed<RankVitals>[]>();
  /** By name, then rank. */
  readonly metrics = new Map<string, Map<number, number>>();
  /** When each metric first changed since the last point of its curve. */
  readonly changedAt = new Map<string, number>();
  readonly announcedAt = new Map<number, number>();
  paces: ReadonlyMap<number, Pace> = new Map();
  firstNodeId: string | undefined;

  constructor(readonly inquiry = new HangInquiry()) {}
}

/** A rate adds up over ranks. Anything else is averaged. */
export function combine(name: string, byRank: ReadonlyMap<number, number>): number {
  const sum = [...byRank.values()].reduce((total, value) => total + value, 0);
  return /(PerSecond|_per_second)$/.test(name) ? sum : sum / byRank.size;
}

/** Follows one job's workers through what their agents observe. It has no timer: their messages drive it. */
export class JobMonitor {
  readonly history: JobHistory;
  readings = new Readings();
  readonly #stackRequests = new StackRequests();
  #reviewedAt = 0;

  constructor(
    private readonly host: MonitoredJob,
    now: number,
  ) {
    this.history = new JobHistory(now);
  }

  onMilestone(milestone: Milestone, now: number): void {
    const { generation, settings } = this.host.job;
    this.history.noteMilestone(milestone, generation, now);
    // No more vitals will come to complete the curves.
    if (milestone.type === "stopping" || milestone.type === "ended") this.#extendCurves(now, 0);
    if (milestone.type !== "started") return;
    this.readings = new Readings(new HangInquiry(settings.hangTimeoutMs || undefined));
  }

  observe(nodeId: string, observation: Observation, now: number): void {
    const { job } = this.host;
    const { generation } = observation;
    const node = job.nodes.get(nodeId);
    if (job.phase.name !== "running" || node?.assignment?.generation !== generation) return;
    const { readings } = this;
    if (observation.kind === "vitals") {
      const ranks = place(node, observation.ranks);
      readings.vitals.set(nodeId, ranks);
      for (const rank of ranks) this.#keepMetrics(rank, now);
      const intervalMs = vitalsIntervalMs(node.assignment.groupWorldSize, node.assignment.worldSize);
      if (now - this.#reviewedAt >= REVIEW_INTERVALS * intervalMs) this.#review(now, intervalMs);
    } else if (observation.kind === "lastMetrics") {
      for (const rank of place(node, [observation])) this.#keepMetrics(rank, now);
    } else if (observation.kind === "evidence") {
      const hang = readings.inquiry.hear(nodeId, observation.probe, place(node, observation.ranks), now);
      if (hang) this.host.submit({ type: "hang", generation, ...hang });
    } else if (observation.kind === "stacks") {
      this.#stackRequests.hear(observation.request, nodeId, place(node, observation.ranks));
    } else if (observation.kind === "timedOut") {
      const nodeIds = this.#memberIds();
      this.#sendProbe(readings.inquiry.considerTimeout(nodeIds, now), nodeIds);
    } else {
      readings.firstNodeId ??= this.#members().find(({ assignment }) => assignment?.groupRank === 0)?.info.id;
      if (readings.firstNodeId !== undefined) this.host.tell(readings.firstNodeId, observation);
    }
  }

  /** Asks every node what its workers are doing now. */
  collectStacks(): Promise<JobStacks> {
    const { phase } = this.host.job;
    if (phase.name !== "running") throw new Error(`the job is ${phase.name}, so no worker is running`);
    const hosts = new Map(this.#members().map(({ info }) => [info.id, info.host]));
    return this.#stackRequests.ask(hosts, (nodeId, request) => this.host.tell(nodeId, { kind: "stacks", request }));
  }

  #members(): Node[] {
    return [...this.host.job.nodes.values()].filter(({ assignment }) => assignment);
  }

  /** A node whose workers have all finished is among them, since the others may be waiting for one of those. */
  #memberIds(): string[] {
    return this.#members().map(({ info }) => info.id);
  }

  #sendProbe(probe: number | undefined, nodeIds: readonly string[]): void {
    if (probe !== undefined) for (const id of nodeIds) this.host.tell(id, { kind: "probe", probe });
  }

  /** The ranks that hold the others up now, the costliest first. */
  stragglers(): Straggler[] {
    if (this.host.job.phase.name !== "running") return [];
    const { vitals, paces } = this.readings;
    const named = [...vitals.values()].flat().flatMap(({ rank, host, pid }) => {
      const { share, lostMs = 0 } = paces.get(rank) ?? {};
      return share === undefined ? [] : [{ rank, host, pid, share, lostSeconds: Math.round(lostMs) / 1000 }];
    });
    return named.sort((a, b) => b.share - a.share);
  }

  #keepMetrics({ rank, metrics = [] }: Placed<Pick<RankVitals, "metrics">>, now: number): void {
    const { metrics: latest, changedAt } = this.readings;
    for (const [name, value] of metrics) {
      if (!this.history.admitsMetric(name)) continue;
      latest.set(name, (latest.get(name) ?? new Map()).set(rank, Number(value)));
      if (!changedAt.has(name)) changedAt.set(name, now);
    }
  }

  #extendCurves(now: number, settlingMs: number): void {
    const { metrics, changedAt } = this.readings;
    for (const [name, time] of changedAt) {
      if (now - time < settlingMs) continue;
      changedAt.delete(name);
      this.history.curves.get(name)!.add(Math.round(now), combine(name, metrics.get(name)!));
    }
  }

  /** Looks at the whole job, which is why it is not done for every message. */
  #review(now: number, intervalMs: number): void {
    const { readings } = this;
    this.#reviewedAt = now;
    const nodeIds = this.#members().flatMap(({ info, succeeded }) => (succeeded ? [] : [info.id]));
    if (!nodeIds.every((id) => readings.vitals.has(id))) return;
    const ranks = nodeIds.flatMap((id) => readings.vitals.get(id)!);

    this.#extendCurves(now, SETTLING_INTERVALS * intervalMs);

    const timed = new Map<number, TimedTotals>();
    for (const { rank, totals } of ranks) if (totals?.waitedMs !== undefined) timed.set(rank, totals as TimedTotals);
    readings.paces = updatePaces(readings.paces, timed);
    this.#announceStragglers(nodeIds, now);

    const memberIds = this.#memberIds();
    this.#sendProbe(readings.inquiry.consider(ranks, memberIds, now), memberIds);
  }

  #announceStragglers(nodeIds: readonly string[], now: number): void {
    const { announcedAt } = this.readings;
    const { generation } = this.host.job;
    for (const straggler of this.stragglers().slice(0, STRAGGLERS_ANNOUNCED)) {
      if (now - (announcedAt.get(straggler.rank) ?? Number.NEGATIVE_INFINITY) < STRAGGLER_REMINDER_MS) continue;
      announcedAt.set(straggler.rank, now);
      this.history.note({ time: now, type: "straggler", generation, text: describeStraggler(straggler) });
      for (const id of nodeIds) this.host.tell(id, { kind: "straggler", straggler });
    }
  }
}

/** An agent speaks only for its own workers. */
function place<Telemetry extends { localRank: number }>(
  { info, assignment }: Node,
  ranks: Telemetry[],
): Placed<Telemetry>[] {
  return ranks
    .slice(0, info.workers)
    .filter(({ localRank }) => localRank < info.workers)
    .map((telemetry) => ({ ...telemetry, rank: assignment!.firstRank + telemetry.localRank, host: info.host }));
}
