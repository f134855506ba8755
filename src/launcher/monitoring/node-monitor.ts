import { join } from "node:path";
import { WATCHDOG_VARIABLE } from "../../rendezvous/agent-channel/watchdog.js";
import type { RendezvousClient } from "../../rendezvous/client.js";
import { describeFailure } from "../../rendezvous/failures.js";
import { type MonitorMessage, rankEvidence } from "../../rendezvous/monitoring/messages.js";
import { describeStraggler } from "../../rendezvous/monitoring/stragglers.js";
import { SAMPLE_INTERVAL_MS } from "../../rendezvous/monitoring/telemetry.js";
import type { Directive } from "../../rendezvous/protocol.js";
import type { Agent } from "../agent/agent.js";
import type { Environment } from "../options/launch-options.js";
import type { Worker } from "../processes/worker.js";
import { awakeClock } from "./awake-clock.js";
import { type WorkerFiles, WorkerWatch } from "./worker-watch.js";

/** The agent's half of monitoring: it tells the server what the workers here do, and the user what the server finds. */
export class NodeMonitor {
  readonly #watches = new WeakMap<Worker, WorkerWatch>();
  /** Of the latest process of each local rank. */
  readonly #files = new Map<number, WorkerFiles>();
  readonly #clock = awakeClock(SAMPLE_INTERVAL_MS * 1.5);
  readonly #closing = new AbortController();
  /** The one that is running here, if one is. */
  #generation: number | undefined;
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
      .on("worker", (worker) => this.#watchOf(worker).noteProgress())
      .on("output", (worker) => this.#watchOf(worker).noteProgress())
      .on("message", (worker, message) => this.#watchOf(worker).hear(message))
      .on("directive", (directive) => this.#follow(directive))
      .on("close", () => this.#close());
    client.on("monitor", (message) => this.#receive(message));
  }

  #watchOf(worker: Worker): WorkerWatch {
    if (!this.#watches.has(worker)) {
      this.#watches.set(worker, new WorkerWatch(worker, this.#files.get(worker.localRank)!, this.#clock));
    }
    return this.#watches.get(worker)!;
  }

  #assignFiles(env: Environment, localRank: number): void {
    const id = this.#processes++;
    const heartbeat = join(this.folder, `heartbeat-${id}`);
    const watchdog = this.agent.config.settings.hangTimeoutMs ? join(this.folder, `watchdog-${id}`) : undefined;
    this.#files.set(localRank, { heartbeat, watchdog });
    Object.assign(env, { TSRUN_HEARTBEAT_FILE: heartbeat, [WATCHDOG_VARIABLE]: watchdog });
  }

  #follow(directive: Directive): void {
    clearInterval(this.#ticker);
    this.#generation = directive.kind === "run" ? directive.assignment.generation : undefined;
    if (directive.kind === "run") {
      for (const worker of this.agent.workers) this.#watchOf(worker).beginGeneration();
      this.#ticker = setInterval(() => this.#sendVitals(directive.assignment.generation), SAMPLE_INTERVAL_MS).unref();
    } else if (directive.kind === "stop" && directive.hang) {
      const { generation, hang: failure, final } = directive;
      // After a final stop the summary says it.
      if (!final) this.agent.log.error(`${describeFailure(failure)}:\n${failure.message.replace(/^/gm, "    ")}`);
      this.agent.emit("event", { type: "hang", generation, failure });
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
    if (message.kind === "probe") {
      this.#sendEvidence(generation, message.probe).catch(() => {}); // The agent closed meanwhile.
      return;
    }
    this.agent.log.warn(describeStraggler(message.straggler));
    this.agent.emit("event", { type: "straggler", generation, ...message.straggler });
  }

  async #sendEvidence(generation: number, probe: number): Promise<void> {
    const question = ++this.#questions;
    const { workers } = this.agent;
    const gathered = await Promise.all(
      workers.map((worker) => this.#watchOf(worker).evidence(generation, question, this.#closing.signal)),
    );
    const alive = new Set(this.agent.workers);
    const ranks = gathered
      .filter((_, index) => alive.has(workers[index]!))
      .map((evidence) => rankEvidence.safeParse(evidence).data ?? { ...evidence, calls: [], mainThread: undefined });
    this.client.observe({ kind: "evidence", generation, probe, ranks });
  }

  #close(): void {
    clearInterval(this.#ticker);
    this.#closing.abort();
  }
}
