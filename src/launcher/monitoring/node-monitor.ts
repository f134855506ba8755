import { join } from "node:path";
import { countOf } from "../../common/wording.js";
import { WATCHDOG_VARIABLE } from "../../rendezvous/agent-channel/watchdog.js";
import { awakeNow } from "../../rendezvous/awake-time.js";
import type { RendezvousClient } from "../../rendezvous/client.js";
import { describeFailure } from "../../rendezvous/failures.js";
import { type MonitorMessage, type RankEvidence, rankEvidence } from "../../rendezvous/monitoring/messages.js";
import { describeStraggler } from "../../rendezvous/monitoring/stragglers.js";
import { SAMPLE_INTERVAL_MS, vitalsIntervalMs } from "../../rendezvous/monitoring/telemetry.js";
import type { Assignment, Directive } from "../../rendezvous/protocol.js";
import type { Agent } from "../agent/agent.js";
import type { LaunchEvent } from "../launch-event.js";
import type { Environment } from "../options/launch-options.js";
import type { Worker } from "../processes/worker.js";
import { pythonEnvironment } from "../python/environment.js";
import { TIMED_OUT } from "../python/exit-messages.js";
import { type WorkerFiles, WorkerWatch } from "./worker-watch.js";

/** The agent's half of monitoring: it tells the server what the workers here do, and the user what the server finds. */
export class NodeMonitor {
  readonly #watches = new WeakMap<Worker, WorkerWatch>();
  /** The workers that this generation has had, by local rank. */
  readonly #members = new Map<number, WorkerWatch>();
  /** Of the latest process of each local rank. */
  readonly #files = new Map<number, WorkerFiles>();
  readonly #closing = new AbortController();
  /** The one that is running here, if one is. */
  #generation: number | undefined;
  /** The latest, even if it has been told to stop since. */
  #assignment: Assignment | undefined;
  #ticker: NodeJS.Timeout | undefined;
  #processes = 0;
  #questions = 0;

  constructor(
    private readonly agent: Agent,
    private readonly client: RendezvousClient,
    private readonly folder: string,
  ) {
    agent
      .on("environment", (env, localRank) => this.#assignFiles(env, localRank))
      .on("worker", (worker) => this.#members.set(worker.localRank, this.#watchOf(worker)))
      .on("event", (event) => event.type === "workerExited" && this.#noteExit(event))
      .on("output", (worker) => this.#watchOf(worker).noteProgress())
      .on("message", (worker, message) => this.#watchOf(worker).hear(message))
      .on("directive", (directive) => this.#follow(directive))
      .on("close", () => this.#close());
    client.on("monitor", (message) => this.#receive(message));
  }

  #watchOf(worker: Worker): WorkerWatch {
    if (!this.#watches.has(worker)) {
      this.#watches.set(worker, new WorkerWatch(worker, this.#files.get(worker.localRank)!, awakeNow));
    }
    return this.#watches.get(worker)!;
  }

  #assignFiles(env: Environment, localRank: number): void {
    const id = this.#processes++;
    const heartbeat = join(this.folder, `heartbeat-${id}`);
    const watchdog = join(this.folder, `watchdog-${id}`);
    const stack = join(this.folder, `stack-${id}.txt`);
    this.#files.set(localRank, { heartbeat, watchdog, stack });
    Object.assign(env, { TSRUN_HEARTBEAT_FILE: heartbeat, [WATCHDOG_VARIABLE]: watchdog });
    Object.assign(env, pythonEnvironment(this.agent.config, this.#assignment!, this.client.endpoint!, stack));
  }

  #noteExit({ localRank, exitCode, failure }: Extract<LaunchEvent, { type: "workerExited" }>): void {
    const watch = this.#members.get(localRank);
    const generation = this.#generation;
    if (!watch || generation === undefined) return;
    const metrics = watch.takeMetrics();
    if (metrics) this.client.observe({ kind: "lastMetrics", generation, localRank, metrics });
    // PyTorch's errors do not say which rank is at fault, so what became of each Python worker is kept.
    if (!watch.python.isPresent) return;
    if (exitCode === 0) watch.exit = "finished";
    else if (failure?.secondary) watch.exit = "failed";
    if (failure?.secondary && TIMED_OUT.test(failure.message)) this.client.observe({ kind: "timedOut", generation });
  }

  /** These lead the summary only if every other failure blames a peer. */
  #reportEarlyExits(): void {
    for (const { exit, worker, python } of this.#members.values()) {
      if (exit !== "finished" && !(python.hasLeft && worker.process.isRunning)) continue;
      const how = exit === "finished" ? { exitCode: 0 } : { leftGroup: true };
      const calls = python.callCount > 0 ? ` after ${countOf(python.callCount, "collective")} or more` : "";
      const message = `it left${calls}; check that every rank has the same number of batches, and takes the same branches`;
      // Its peers can fail, and be gone, before its own exit is complete.
      const time = python.lastHeardAt - SAMPLE_INTERVAL_MS;
      this.agent.reportFailure({ kind: "worker", ...worker.identity, ...how, message, time, secondary: true });
    }
    this.#members.clear();
  }

  #follow(directive: Directive): void {
    clearInterval(this.#ticker);
    this.#generation = directive.kind === "run" ? directive.assignment.generation : undefined;
    if (directive.kind === "run") {
      this.#assignment = directive.assignment;
      this.#members.clear();
      for (const worker of this.agent.workers) this.#members.set(worker.localRank, this.#watchOf(worker));
      for (const watch of this.#members.values()) watch.beginGeneration();
      const { generation, groupWorldSize, worldSize } = directive.assignment;
      const intervalMs = vitalsIntervalMs(groupWorldSize, worldSize);
      this.#ticker = setInterval(() => this.#sendVitals(generation), intervalMs).unref();
    } else if (directive.kind === "stop" && directive.hang) {
      const { generation, hang: failure, final } = directive;
      // After a final stop the summary says it.
      if (!final) this.agent.log.error(`${describeFailure(failure)}:\n${failure.message.replace(/^/gm, "    ")}`);
      this.agent.emit("event", { type: "hang", generation, failure });
    } else if (directive.kind === "stop" && directive.cause === "failure") {
      this.#reportEarlyExits();
    }
  }

  #sendVitals(generation: number): void {
    const { hangTimeoutMs } = this.agent.config.settings;
    const ranks = this.agent.workers.map((worker) => this.#watchOf(worker).vitals(generation, hangTimeoutMs));
    this.client.observe({ kind: "vitals", generation, ranks });
  }

  #receive(message: MonitorMessage): void {
    const generation = this.#generation;
    if (generation === undefined) return;
    const ignore = (): void => {}; // The agent closed meanwhile.
    if (message.kind === "probe") {
      const { probe } = message;
      this.#gather(generation, true).then(
        (ranks) => this.client.observe({ kind: "evidence", generation, probe, ranks }),
        ignore,
      );
    } else if (message.kind === "stacks") {
      const { request } = message;
      this.#gather(generation, false).then((all) => {
        this.client.observe({ kind: "stacks", generation, request, ranks: all.filter(({ exit }) => !exit) });
      }, ignore);
    } else if (message.kind === "straggler") {
      this.agent.log.warn(describeStraggler(message.straggler));
      this.agent.emit("event", { type: "straggler", generation, ...message.straggler });
    }
  }

  /** From the live workers, and from the Python workers whose exit may explain a hang. */
  async #gather(generation: number, withCalls: boolean): Promise<RankEvidence[]> {
    const question = { number: ++this.#questions, generation, withCalls, signal: this.#closing.signal };
    const watches = [...this.#members.values()];
    const gathered = await Promise.all(watches.map((watch) => watch.evidence(question)));
    const alive = new Set(this.agent.workers);
    return gathered
      .filter(({ exit }, index) => exit || alive.has(watches[index]!.worker))
      .map((evidence) => rankEvidence.safeParse(evidence).data ?? { ...evidence, calls: [], mainThread: undefined });
  }

  #close(): void {
    clearInterval(this.#ticker);
    this.#closing.abort();
  }
}
