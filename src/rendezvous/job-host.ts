import type { WebSocket } from "ws";
import { MAX_TIMER_MS } from "../common/deadline.js";
import { reject } from "../store/connection/rejection.js";
import { timeAsleep } from "./awake-time.js";
import { advance } from "./machine/advance.js";
import type { Effect, Event, Job, Milestone } from "./machine/state.js";
import { JobMonitor } from "./monitoring/job-monitor.js";
import type { MonitorMessage } from "./monitoring/messages.js";
import type { NodeNews, Outcome, Progress, ServerMessage } from "./protocol.js";

export interface JobRecord extends Progress {
  outcome?: Outcome | undefined;
}

export interface JobHostHooks {
  /** Resolves once the record is safe elsewhere. Nothing that depends on it is announced before then. */
  save?: ((record: JobRecord) => Promise<void>) | undefined;
  onSaveFailed(error: unknown): void;
  onMilestone(milestone: Milestone): void;
  /** The last node has gone. */
  onEmpty(): void;
}

/** A step visits every node, so a large job rests between steps, and leaves most of the time to its sockets. */
const REST_PER_STEP = 3;
const LARGE_JOB = 256;
const SHORTEST_REST_MS = 2;
const LONGEST_REST_MS = 100;
/** News of a node goes to itself and to so many others, or a wave of it would cost O(nodes²) messages. */
const NEWS_AUDIENCE = 64;

/** Epoch milliseconds that never step back, whatever happens to the wall clock. */
export function steadyNow(): number {
  return performance.timeOrigin + performance.now();
}

export function recordOf({ runId, highestGeneration, restarts, phase }: Job): JobRecord {
  return {
    runId,
    generation: highestGeneration,
    restarts,
    outcome: phase.name === "ended" ? phase.outcome : undefined,
  };
}

function isSameRecord(a: JobRecord, b: JobRecord): boolean {
  return a.generation === b.generation && a.restarts === b.restarts && a.outcome === b.outcome;
}

export function send(socket: WebSocket, message: ServerMessage): void {
  socket.send(JSON.stringify(message));
}

/** Runs one job's machine: gives it the clock and batches of events, and carries out its effects. */
export class JobHost {
  readonly monitor: JobMonitor = new JobMonitor(this, steadyNow());
  /** Nodes leave as soon as they hear the outcome, but the status goes on showing them. */
  jobAtEnd: Job | undefined;
  readonly #sockets = new Map<string, WebSocket>();
  #events: Event[] = [];
  #wakeUp: NodeJS.Timeout | undefined;
  #restUntil = 0;
  #timeAsleep = timeAsleep();
  #isBusy = false;
  #isStopped = false;

  constructor(
    public job: Job,
    private readonly hooks: JobHostHooks,
  ) {}

  /** Makes `socket` the node's connection, in place of any that it had. */
  attach(nodeId: string, socket: WebSocket): void {
    this.#sockets.get(nodeId)?.terminate();
    this.#sockets.set(nodeId, socket);
    socket.once("close", () => {
      if (!this.isAttached(nodeId, socket)) return;
      this.#sockets.delete(nodeId);
      this.submit({ type: "disconnect", nodeId });
    });
  }

  isAttached(nodeId: string, socket: WebSocket): boolean {
    return this.#sockets.get(nodeId) === socket;
  }

  submit(event: Event): void {
    this.#events.push(event);
    this.#schedule();
  }

  tell(nodeId: string, message: MonitorMessage): void {
    const socket = this.#sockets.get(nodeId);
    if (socket) send(socket, { type: "monitor", message });
  }

  stop(): void {
    this.#isStopped = true;
    clearTimeout(this.#wakeUp);
  }

  #schedule(): void {
    if (this.#isBusy || this.#isStopped) return;
    this.#isBusy = true;
    const restMs = this.#restUntil - performance.now();
    if (restMs < SHORTEST_REST_MS) setImmediate(() => void this.#step());
    else setTimeout(() => void this.#step(), Math.min(restMs, LONGEST_REST_MS));
  }

  async #step(): Promise<void> {
    if (this.#isStopped) return;
    clearTimeout(this.#wakeUp);
    const pausedMs = timeAsleep() - this.#timeAsleep;
    this.#timeAsleep += pausedMs;
    if (pausedMs > 0) this.#events.unshift({ type: "resumed", pausedMs });
    const startedAt = performance.now();
    const { job, effects, wakeAt } = advance(this.job, this.#events, steadyNow());
    const isLarge = job.nodes.size >= LARGE_JOB;
    this.#restUntil = performance.now() + (isLarge ? REST_PER_STEP * (performance.now() - startedAt) : 0);
    this.#events = [];
    // A node may reconnect during the save, and its new socket must not get what was meant for the old one.
    const sockets = effects.map((effect) =>
      effect.nodeId !== undefined ? this.#sockets.get(effect.nodeId) : undefined,
    );
    if (this.hooks.save && !isSameRecord(recordOf(job), recordOf(this.job))) {
      try {
        await this.hooks.save(recordOf(job));
      } catch (error) {
        this.stop();
        this.hooks.onSaveFailed(error);
      }
      if (this.#isStopped) return;
    }
    this.job = job;
    if (job.phase.name === "ended") this.jobAtEnd ??= job;
    for (const [index, effect] of effects.entries()) this.#carryOut(effect, sockets[index]);

    this.#isBusy = false;
    if (this.#events.length > 0) this.#schedule();
    else if (job.nodes.size === 0) this.hooks.onEmpty();
    else if (Number.isFinite(wakeAt)) {
      this.#wakeUp = setTimeout(() => this.#schedule(), Math.min(Math.ceil(wakeAt - steadyNow()), MAX_TIMER_MS));
    }
  }

  #spread(news: NodeNews, subject: WebSocket | undefined): void {
    const audience = new Set(subject && [subject]);
    for (const socket of this.#sockets.values()) if (audience.add(socket).size > NEWS_AUDIENCE) break;
    for (const socket of audience) send(socket, { type: "news", news });
  }

  #record(milestone: Milestone, subject: WebSocket | undefined): void {
    if (milestone.type === "setAside" || milestone.type === "readmitted") this.#spread(milestone, subject);
    this.monitor.onMilestone(milestone, steadyNow());
    this.hooks.onMilestone(milestone);
  }

  #carryOut(effect: Effect, socket: WebSocket | undefined): void {
    if (effect.type === "record") this.#record(effect.milestone, socket);
    else if (!socket) return;
    else if (effect.type === "direct") send(socket, { type: "directive", directive: effect.directive });
    else if (effect.type === "admit") send(socket, { type: "joined", runId: this.job.runId, notices: effect.notices });
    else if (effect.type === "refuse") reject(socket, effect.reason);
    else socket.terminate();
  }
}
