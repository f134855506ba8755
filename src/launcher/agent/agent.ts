import { EventEmitter } from "node:events";
import { constants, hostname } from "node:os";
import { within } from "../../common/deadline.js";
import { watchForSuspension } from "../../rendezvous/awake-time.js";
import type { Failure, Outcome } from "../../rendezvous/protocol.js";
import { type AgentLog, createAgentLog } from "../logs/agent-log.js";
import { type Consoles, openConsoles } from "../logs/console-sink.js";
import type { Config } from "../options/config.js";
import { openNode } from "../processes/node-context.js";
import type { Worker } from "../processes/worker.js";
import { AgentLoop, type MasterPortSource } from "./agent-loop.js";
import type { AgentEvents } from "./events.js";
import { findServer } from "./find-server.js";
import { narrate } from "./narrate.js";
import { faultInBinding, MasterPorts } from "./ports.js";
import { JobRecords } from "./records/job-records.js";

/** One node's part in one job: owns what the run needs, and gives it all back at the end. It handles no signals. */
export class Agent extends EventEmitter<AgentEvents> {
  readonly log: AgentLog;
  readonly #consoles: Consoles;
  readonly #stopping = new AbortController();
  readonly #hurry = new AbortController();
  #departure: Outcome | undefined;
  #loop: AgentLoop | undefined;

  constructor(readonly config: Config) {
    super();
    const { stdout = process.stdout, stderr = process.stderr, logLevel, logFormat: format } = config.options;
    this.#consoles = openConsoles(stdout, stderr);
    this.log = createAgentLog(this.#consoles.stderr, logLevel, { format, fields: { jobId: config.jobId } });
    this.on("event", (event) => narrate(event, config, this.log));
  }

  /** The workers that are alive now. */
  get workers(): Worker[] {
    return [...(this.#loop?.workers.live.values() ?? [])];
  }

  /** Rejects only if this node could not do its part, as when it cannot write its logs. */
  async run(): Promise<Outcome> {
    const cleanUps: (() => unknown)[] = [watchForSuspension()];
    try {
      const outcome = await this.#takePart(cleanUps).catch((error) => this.#departure ?? Promise.reject(error));
      const { status, exitCode, reason, restarts } = outcome;
      this.emit("event", { type: "ended", status, exitCode, reason, restarts });
      return outcome;
    } finally {
      for (const cleanUp of cleanUps.reverse()) await cleanUp();
      for (const sink of new Set(Object.values(this.#consoles))) sink.close();
      this.emit("close");
    }
  }

  /** Leaves the job, passing `signal` on to the workers. If this agent hosts the server, that ends the job. */
  stop(signal: NodeJS.Signals, why = `received ${signal}`): void {
    this.#departure ??= {
      status: "cancelled",
      exitCode: 128 + constants.signals[signal],
      reason: `the agent on ${hostname()} (pid ${process.pid}) ${why}`,
      restarts: this.#loop?.assignment?.restarts ?? 0,
      failures: [],
    };
    this.#stopping.abort();
    this.#loop?.depart(signal, this.#departure);
  }

  /** After `stop`: waits for nobody any longer. */
  kill(): void {
    this.#hurry.abort();
    this.#loop?.workers.kill();
  }

  /** Passes a signal to the workers, and carries on. */
  notify(signal: NodeJS.Signals): void {
    this.#loop?.workers.notify(signal);
  }

  /** Fails the running generation for a reason that no exit code shows. */
  reportFailure(failure: Failure): void {
    this.#loop?.workers.addFailure(failure);
  }

  async #takePart(cleanUps: (() => unknown)[]): Promise<Outcome> {
    const { config, log } = this;
    const node = openNode(config, log, this.#consoles, cleanUps);

    const hurry = { signal: this.#hurry.signal };
    const masterPorts = await this.#masterPorts(cleanUps);
    const access = await findServer(config, log, this.#stopping.signal);
    cleanUps.push(() => access.close(this.#hurry.signal));
    this.emit("server", access);
    this.#stopping.signal.throwIfAborted();
    const folder = config.options.logDir && node.logFolder.keptAt;
    const records = folder ? new JobRecords(folder, node, access, this) : undefined;
    cleanUps.push(() => records?.close());
    this.#loop = new AgentLoop(node, access, masterPorts, this);
    return this.#loop.finished(records && (() => within(records.saveLastPage(), "the status", hurry).catch(() => {})));
  }

  async #masterPorts(cleanUps: (() => unknown)[]): Promise<MasterPortSource> {
    const { masterPort } = this.config;
    if (masterPort === undefined) {
      const ports = new MasterPorts();
      cleanUps.push(() => ports.close());
      return { first: await ports.next(), next: () => ports.next() };
    }
    const fault = await faultInBinding(undefined, masterPort);
    if (fault === undefined) return { first: masterPort, next: async () => masterPort };
    const cause = fault === "EADDRINUSE" ? "is already in use" : `cannot be bound (${fault})`;
    throw new Error(`--master-port ${masterPort} ${cause}; choose another port, or leave it out to get a free one`);
  }
}
