import { statSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";
import { orNothing } from "../../common/errors.js";
import type { WorkerMessage } from "../../rendezvous/agent-channel/messages.js";
import {
  metricsSchema,
  type RankEvidence,
  type RankVitals,
  totalsSchema,
} from "../../rendezvous/monitoring/messages.js";
import {
  type CollectiveTotals,
  type MainThread,
  METRIC_LIMITS,
  type MetricValue,
} from "../../rendezvous/monitoring/telemetry.js";
import type { Worker } from "../processes/worker.js";
import { PythonWatch, type WaitUntil } from "../python/python-watch.js";
import { processStateOf } from "./process-state.js";
import { WatchdogFiles } from "./watchdog-files.js";

export interface WorkerFiles {
  heartbeat: string;
  /** For a Node worker's watchdog thread. */
  watchdog: string;
  /** For a Python worker's stack, on a signal. */
  stack: string;
}

export interface Question {
  /** Rises with each question. */
  number: number;
  generation: number;
  /** Whether the last calls are wanted too, which takes PyTorch a moment. */
  withCalls: boolean;
  signal: AbortSignal;
}

const ANSWER_WITHIN_MS = 2000;
const ANSWER_POLL_MS = 25;

/** Gathers one worker's telemetry. Times are from the agent's `clock`. */
export class WorkerWatch {
  readonly python: PythonWatch;
  /** Set once a Python worker is gone, if its peers may be waiting for it or it was waiting for them. */
  exit: RankEvidence["exit"];
  readonly #watchdog: WatchdogFiles;
  readonly #metrics = new Map<string, MetricValue>();
  #totals: CollectiveTotals | undefined;
  #progressAt: number;
  #lookedAt: number;
  #heartbeatStamp: string | undefined;

  constructor(
    readonly worker: Worker,
    private readonly files: WorkerFiles,
    private readonly clock: () => number,
  ) {
    this.#progressAt = this.#lookedAt = clock();
    this.#watchdog = new WatchdogFiles(files.watchdog);
    this.python = new PythonWatch(worker.process, files.stack, clock);
  }

  noteProgress(time: number = this.clock()): void {
    this.#progressAt = Math.max(this.#progressAt, time);
  }

  /** Any program can write to the channel, and what the server would refuse must not get this node thrown out. */
  hear(message: WorkerMessage): void {
    this.python.hear(message);
    if (message.type === "totals" || message.type === "collectives") {
      const totals = message.type === "totals" ? message.totals : { atMs: this.clock(), calls: message.count };
      this.#totals = totalsSchema.safeParse(totals).data;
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
    return { ...telemetry, totals: this.#totals, metrics: this.takeMetrics() };
  }

  /** Those reported since the last call, if any were. */
  takeMetrics(): RankVitals["metrics"] {
    const metrics = this.#metrics.size > 0 ? [...this.#metrics] : undefined;
    this.#metrics.clear();
    return metrics;
  }

  /** Asks the worker, if it can still answer, what its main thread is doing. */
  async evidence(question: Question): Promise<RankEvidence> {
    const before = this.#look(question.generation, 0);
    const canAnswer = this.worker.process.isRunning && before.process?.state !== "stopped";
    const mainThread = canAnswer ? await this.#askMainThread(question) : undefined;
    const callCount = this.python.callCount || undefined;
    // Answering disturbs what the kernel says of the process, so that is taken from before.
    return { ...this.#look(question.generation), process: before.process, callCount, mainThread, exit: this.exit };
  }

  async #askMainThread({ number, generation, withCalls, signal }: Question): Promise<MainThread | undefined> {
    const { process } = this.worker;
    const waitUntil: WaitUntil = async (condition, timeoutMs) => {
      for (const end = this.clock() + timeoutMs; !condition(); await delay(ANSWER_POLL_MS, undefined, { signal })) {
        if (this.clock() >= end || !process.isRunning) return false;
      }
      return true;
    };
    const hasWatchdog = process.spec.isNode || this.#watchdog.exists;
    if (!hasWatchdog) return this.python.isPresent ? this.python.mainThread(number, withCalls, waitUntil) : undefined;
    const hasAnswered = (): boolean => {
      this.#look(generation);
      return this.#watchdog.answerTo(number) !== undefined;
    };
    if (this.#watchdog.ask(number)) await waitUntil(hasAnswered, ANSWER_WITHIN_MS);
    return this.#watchdog.answerTo(number);
  }

  #look(generation: number, askKernelAfterMs = Number.POSITIVE_INFINITY): RankEvidence {
    const now = this.clock();
    // A file that is new to us was written since the last look, whatever has happened to the wall clock.
    const onOurClock = (wallTime: number): number => Math.max(now - Math.max(Date.now() - wallTime, 0), this.#lookedAt);
    this.#readHeartbeat(onOurClock);
    this.noteProgress(this.#watchdog.read(onOurClock) ?? this.#progressAt);
    this.#lookedAt = now;

    const calls = this.#watchdog.calls(generation, now);
    const quietMs = Math.max(now - this.#progressAt, 0);
    const { pid = 0, isRunning } = this.worker.process;
    return {
      localRank: this.worker.localRank,
      pid,
      quietMs,
      hasHeartbeat: this.#heartbeatStamp !== undefined,
      process: isRunning && quietMs >= askKernelAfterMs ? processStateOf(pid) : undefined,
      ...(calls.length > 0
        ? { calls, pendingMs: calls.find(({ isPending }) => isPending)?.ageMs }
        : this.#pythonCalls(now)),
    };
  }

  #pythonCalls(now: number): Pick<RankEvidence, "calls" | "pendingMs"> {
    return this.exit === "finished" ? { calls: [] } : this.python.calls(now, this.exit === "failed");
  }

  #readHeartbeat(onOurClock: (wallTime: number) => number): void {
    const stats = orNothing(() => statSync(this.files.heartbeat, { throwIfNoEntry: false }));
    if (!stats || `${stats.ctimeMs} ${stats.mtimeMs}` === this.#heartbeatStamp) return;
    this.#heartbeatStamp = `${stats.ctimeMs} ${stats.mtimeMs}`;
    this.noteProgress(onOurClock(stats.ctimeMs));
  }
}
