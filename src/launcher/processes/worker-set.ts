import { formatSeconds } from "../../common/deadline.js";
import type { WorkerMessage } from "../../rendezvous/agent-channel/messages.js";
import { rootCauseFirst } from "../../rendezvous/failures.js";
import type { Directive, Failure } from "../../rendezvous/protocol.js";
import type { AgentEmitter } from "../agent/events.js";
import type { Environment } from "../options/launch-options.js";
import type { Placement } from "./environment.js";
import type { NodeContext } from "./node-context.js";
import { Standby } from "./standby.js";
import { Worker } from "./worker.js";
import type { Exit, WorkerProcess } from "./worker-process.js";

/** The rank that brought another down may still be on its way out. It gets this long to say why, unsignalled. */
const ROOT_CAUSE_WAIT_MS = 1000;
/** With no restart left, its code becomes the job's, and no recovery is waiting. */
const LAST_ROOT_CAUSE_WAIT_MS = 5000;

export type Stop = Extract<Directive, { kind: "stop" }>;

interface Callbacks {
  /** Called with all of the generation's failures so far, each time there is a new one. */
  onFailures(failures: Failure[]): void;
  /** Every worker finished by itself. */
  onSuccess(): void;
}

/** This node's workers, one for each local rank, across generations. */
export class WorkerSet {
  /** Those that have not exited, by local rank. */
  readonly live = new Map<number, Worker>();
  /** Of the latest generation. */
  failures: Failure[] = [];
  #phase: "running" | "stopping" | "idle" = "idle";
  /** Workers of this generation that have not yet exited with 0 of their own accord. */
  #unfinished = 0;
  #heldReport: NodeJS.Timeout | undefined;
  #canRestart = false;
  #isOnlyNode = false;
  #generation = 0;
  /** Each worker's way out of `live`, which ends once its failure, if any, is known. */
  readonly #departures = new WeakMap<Worker, Promise<void>>();
  readonly #standby: Standby;

  constructor(
    private readonly node: NodeContext,
    private readonly events: AgentEmitter,
    private readonly callbacks: Callbacks,
  ) {
    this.#standby = new Standby(node);
  }

  /** Begins a generation: suspended workers resume, and each other local rank gets a new process. */
  async start(placement: Placement): Promise<void> {
    this.failures = [];
    this.#phase = "running";
    this.#unfinished = this.node.config.workers;
    this.#canRestart = placement.restarts < this.node.config.settings.maxRestarts;
    this.#isOnlyNode = placement.groupWorldSize === 1;
    for (const survivor of this.live.values()) survivor.resume(placement);
    this.#generation = placement.generation;
    const all = Array.from({ length: this.node.config.workers }, (_, localRank) => localRank);
    const vacant = all.filter((localRank) => !this.live.has(localRank));
    const prepared = await this.node.logFolder.prepare(placement.restarts, vacant);
    for (const [localRank, files] of prepared) {
      // A listener may have stopped the agent meanwhile.
      if (this.#phase !== "running" || this.#generation !== placement.generation) return;
      const env: Environment = {};
      const offer: { process?: WorkerProcess } = {};
      this.events.emit("environment", env, localRank);
      this.events.emit("standby", localRank, offer);
      const standby = offer.process ?? this.#standby.take();
      this.#adopt(new Worker(this.node, { localRank, placement, files, env, standby }), placement.generation);
    }
  }

  /** Ends a generation. Resolves when every worker has gone, or is suspended inside `runElastic`. */
  async standDown({ cause, reason, final, hungRanks }: Stop): Promise<void> {
    this.#beginStopping();
    const standDown = async (worker: Worker): Promise<void> => {
      const { suspension, process } = worker;
      if (hungRanks?.includes(worker.rank)) process.kill();
      else if (final) suspension.interrupt(reason);
      else if (await suspension.request(reason, cause === "resize", this.node.config.shutdownMs)) {
        if (process.isRunning) return;
      } else if (suspension.state === "running") this.#killLate(worker, "the end of its generation");
      await this.#stopWorker(worker, "SIGTERM");
    };
    await Promise.all([...this.live.values()].map(standDown));
    this.#phase = "idle";
  }

  /** Resolves when all have gone. Those that outstay the shutdown timeout are killed. */
  async stop(signal: NodeJS.Signals): Promise<void> {
    this.#beginStopping();
    const stops = [...this.live.values()].map((worker) => this.#stopWorker(worker, signal));
    this.#canRestart = false;
    await Promise.all([...stops, this.#standby.dismiss()]);
  }

  kill(): void {
    this.#beginStopping();
    for (const worker of this.live.values()) worker.process.kill();
  }

  notify(signal: NodeJS.Signals): void {
    for (const { process, rank } of this.live.values()) {
      if (!process.notify(signal))
        this.node.log.warn(`rank ${rank} has no handler for ${signal}, so it was not sent one`);
    }
  }

  addFailure(failure: Failure): void {
    // A suspended worker that dies is replaced with the rest, as part of the fault that was already reported.
    if (this.#phase === "idle") return;
    this.failures = rootCauseFirst([...this.failures, failure]);
    if (!this.failures.includes(failure)) return; // The list is full.
    if (this.#phase === "stopping" || this.failures.some((known) => !known.secondary)) this.#reportFailures();
    else if (this.failures.length === 1) {
      const waitMs = this.#canRestart ? ROOT_CAUSE_WAIT_MS : LAST_ROOT_CAUSE_WAIT_MS;
      this.#heldReport = setTimeout(() => this.#reportFailures(), waitMs);
    }
  }

  #reportFailures(): void {
    clearTimeout(this.#heldReport);
    this.#heldReport = undefined;
    this.callbacks.onFailures(this.failures);
  }

  #beginStopping(): void {
    if (this.#phase === "running") this.#phase = "stopping";
    clearTimeout(this.#heldReport);
    this.#heldReport = undefined;
  }

  async #stopWorker(worker: Worker, signal: NodeJS.Signals): Promise<void> {
    worker.process.stop(signal, this.node.config.shutdownMs, () => this.#killLate(worker, signal));
    await this.#departures.get(worker);
  }

  #killLate({ rank, process }: Worker, since: string): void {
    const limit = formatSeconds(this.node.config.shutdownMs);
    this.node.log.warn(`rank ${rank} did not stop within ${limit} of ${since} (--shutdown-timeout); killing it`);
    process.kill();
  }

  #onMessage(worker: Worker, message: WorkerMessage): void {
    worker.suspension.observe(message);
    this.events.emit("message", worker, message);
    if (message.type === "recoverable" && message.warmUp && this.#canRestart) this.#standby.keepReady(message.warmUp);
    if (message.type !== "suspended" || this.#phase !== "running") return;
    // It saw a fault before we heard of one. If none turns up, as when a link broke, this report starts the recovery.
    const { error = "PeerError: another rank asked to pause" } = message;
    const secondary = error.startsWith("PeerError");
    this.addFailure({ kind: "worker", ...worker.identity, message: error, time: Date.now(), secondary });
  }

  #adopt(worker: Worker, generation: number): void {
    this.live.set(worker.localRank, worker);
    worker.process.on("output", (stream) => this.events.emit("output", worker, stream));
    worker.process.on("message", (message) => this.#onMessage(worker, message));
    this.#departures.set(
      worker,
      worker.process.exited.then((exit) => this.#onExit(worker, exit)),
    );
    this.events.emit("worker", worker);
    this.events.emit("event", { type: "workerStarted", generation, ...worker.identity });
  }

  async #onExit(worker: Worker, exit: Exit): Promise<void> {
    const failure = await worker.failureIn(exit);
    this.live.delete(worker.localRank);
    const { exitCode, signal } = exit;
    this.events.emit("event", { type: "workerExited", ...worker.identity, exitCode, signal, failure });
    if (failure) this.addFailure(failure);
    else if (exit.stoppedAt === undefined && --this.#unfinished === 0 && this.#phase !== "idle")
      this.callbacks.onSuccess();
    // Nobody is left who could turn out to be the cause.
    if (this.#heldReport && this.#isOnlyNode && this.live.size === 0) this.#reportFailures();
  }
}
