import { existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";
import { orNothing } from "../../common/errors.js";
import type { WorkerMessage } from "../../rendezvous/agent-channel/messages.js";
import { questionFileOf, type WatchdogReport } from "../../rendezvous/agent-channel/watchdog.js";
import {
  metricsSchema,
  type RankEvidence,
  type RankVitals,
  totalsSchema,
} from "../../rendezvous/monitoring/messages.js";
import { type CollectiveTotals, METRIC_LIMITS, type MetricValue } from "../../rendezvous/monitoring/telemetry.js";
import type { Worker } from "../processes/worker.js";
import { processStateOf } from "./process-state.js";

export interface WorkerFiles {
  heartbeat: string;
  /** Only under --hang-timeout. */
  watchdog: string | undefined;
}

const ANSWER_WITHIN_MS = 2000;
const ANSWER_POLL_MS = 25;

/** Gathers one worker's telemetry. Times are from the agent's `clock`. */
export class WorkerWatch {
  readonly #metrics = new Map<string, MetricValue>();
  #totals: CollectiveTotals | undefined;
  #progressAt: number;
  #lookedAt: number;
  #heartbeatStamp: string | undefined;
  #watchdog: { report: WatchdogReport; writtenAt: number } | undefined;

  constructor(
    private readonly worker: Worker,
    private readonly files: WorkerFiles,
    private readonly clock: () => number,
  ) {
    this.#progressAt = this.#lookedAt = clock();
  }

  noteProgress(time: number = this.clock()): void {
    this.#progressAt = Math.max(this.#progressAt, time);
  }

  /** Any program can write to the channel, and what the server would refuse must not cost this node its seat. */
  hear(message: WorkerMessage): void {
    if (message.type === "totals") {
      this.#totals = totalsSchema.safeParse(message.totals).data;
      this.noteProgress();
    } else if (message.type === "metrics") {
      for (const [name, value] of metricsSchema.safeParse(message.metrics).data ?? []) {
        if (this.#metrics.has(name) || this.#metrics.size < METRIC_LIMITS.names) this.#metrics.set(name, value);
      }
    }
  }

  /** Time between generations is nobody's fault, and its waits are no guide to the next one's. */
  beginGeneration(): void {
    this.noteProgress();
    this.#totals = undefined;
  }

  vitals(generation: number, hangTimeoutMs = Number.POSITIVE_INFINITY): RankVitals {
    const { calls: _, ...telemetry } = this.#look(generation, hangTimeoutMs);
    const metrics = this.#metrics.size > 0 ? [...this.#metrics] : undefined;
    this.#metrics.clear();
    return { ...telemetry, totals: this.#totals, metrics };
  }

  /** Asks the worker's watchdog, if it has one that can still answer, what the main thread is doing. */
  async evidence(generation: number, question: number, signal: AbortSignal): Promise<RankEvidence> {
    const answer = (): WatchdogReport["answer"] => this.#watchdog?.report.answer;
    let telemetry = this.#look(generation, 0);
    if (telemetry.process?.state !== "stopped" && this.#ask(question)) {
      for (const end = this.clock() + ANSWER_WITHIN_MS; answer()?.question !== question && this.clock() < end; ) {
        await delay(ANSWER_POLL_MS, undefined, { signal });
        telemetry = this.#look(generation, 0);
      }
    }
    return { ...telemetry, mainThread: answer()?.question === question ? answer()?.mainThread : undefined };
  }

  #ask(question: number): boolean {
    const file = this.files.watchdog;
    if (!file || !(this.worker.process.spec.isNode || existsSync(file))) return false;
    return orNothing(() => writeFileSync(questionFileOf(file), String(question)) ?? true) ?? false;
  }

  #look(generation: number, askKernelAfterMs: number): RankEvidence {
    const now = this.clock();
    // A file that is new to us was written since the last look, whatever has happened to the wall clock.
    const onOurClock = (wallTime: number): number => Math.max(now - Math.max(Date.now() - wallTime, 0), this.#lookedAt);
    this.#readHeartbeat(onOurClock);
    this.#readWatchdog(onOurClock);
    this.#lookedAt = now;

    const { report, writtenAt = now } = this.#watchdog ?? {};
    const recorded = report?.generation === generation ? report.calls : [];
    const calls = recorded.map((call) => ({ ...call, ageMs: call.ageMs + now - writtenAt }));
    const quietMs = Math.max(now - this.#progressAt, 0);
    const pid = this.worker.process.pid ?? 0;
    return {
      localRank: this.worker.localRank,
      pid,
      quietMs,
      pendingMs: calls.find(({ isPending }) => isPending)?.ageMs,
      hasHeartbeat: this.#heartbeatStamp !== undefined,
      process: quietMs >= askKernelAfterMs ? processStateOf(pid) : undefined,
      calls,
    };
  }

  #readHeartbeat(onOurClock: (wallTime: number) => number): void {
    const stats = orNothing(() => statSync(this.files.heartbeat, { throwIfNoEntry: false }));
    if (!stats || `${stats.ctimeMs} ${stats.mtimeMs}` === this.#heartbeatStamp) return;
    this.#heartbeatStamp = `${stats.ctimeMs} ${stats.mtimeMs}`;
    this.noteProgress(onOurClock(stats.ctimeMs));
  }

  #readWatchdog(onOurClock: (wallTime: number) => number): void {
    const file = this.files.watchdog;
    const report = file && orNothing((): WatchdogReport => JSON.parse(readFileSync(file, "utf8")));
    if (!report || report.writtenAt === this.#watchdog?.report.writtenAt) return;
    this.#watchdog = { report, writtenAt: onOurClock(report.writtenAt) };
    if (report.quietMs !== undefined) this.noteProgress(this.#watchdog.writtenAt - report.quietMs);
  }
}
