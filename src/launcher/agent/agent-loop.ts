import { createHash } from "node:crypto";
import { basename } from "node:path";
import { deferred, MAX_TIMER_MS } from "../../common/deadline.js";
import { RendezvousClient } from "../../rendezvous/client.js";
import type { Assignment, Directive, Outcome, Report } from "../../rendezvous/protocol.js";
import type { Config } from "../options/config.js";
import type { NodeContext } from "../processes/node-context.js";
import { type Stop, WorkerSet } from "../processes/worker-set.js";
import { allocationId } from "../schedulers/allocation.js";
import type { AgentEmitter } from "./events.js";
import { HealthCheck } from "./health-check.js";
import type { ServerAccess } from "./server-access.js";

export interface MasterPortSource {
  first: number;
  next(): Promise<number>;
}

const NEVER_RAN =
  "the job succeeded on other nodes, and the script never ran on this one; " +
  "if this was meant to be a job of its own, give it its own --rdzv-id and port";

/** Tells two jobs apart. The script's folder is left out, as it may differ from node to node. */
function digestOfCommand({ options }: Config): string {
  const words = [basename(options.entrypoint ?? ""), ...(options.args ?? [])];
  return createHash("sha256").update(JSON.stringify(words)).digest("base64url");
}

/** The agent's loop: does what the server directs, and reports what the workers do. */
export class AgentLoop {
  readonly workers: WorkerSet;
  /** The latest generation that ran here. */
  assignment: Assignment | undefined;
  readonly #client: RendezvousClient;
  readonly #healthCheck: HealthCheck | undefined;
  readonly #ended = deferred<Outcome>();
  /** Directives take effect one after another. */
  #queue: Promise<void> = Promise.resolve();
  #isOver = false;
  #wasAdmitted = false;
  #hasCommitted = false;

  constructor(
    private readonly node: NodeContext,
    private readonly access: ServerAccess,
    private readonly masterPorts: MasterPortSource,
    private readonly events: AgentEmitter,
  ) {
    const { config, log } = node;
    this.workers = new WorkerSet(node, events, {
      onFailures: () => this.#report("stopping"),
      onSuccess: () => this.#report("succeeded"),
    });
    const { healthCheck, localAddr } = config.options;
    this.#healthCheck = healthCheck ? new HealthCheck(node, healthCheck) : undefined;
    // A lone agent cannot lose touch with itself, not even across Ctrl-Z or a laptop's sleep.
    const isAlone = access.hosted !== undefined && config.settings.maxNodes === 1;
    this.#client = new RendezvousClient({
      server: access.server,
      token: access.token,
      tlsCaFile: access.tlsCaFile ?? "",
      portIsTaken: access.portIsTaken,
      onUnreachable: access.onUnreachable,
      jobId: config.jobId,
      settings: config.settings,
      node: {
        id: access.nodeId,
        workers: config.workers,
        role: config.role,
        nodeRank: config.nodeRank,
        address: localAddr,
        command: digestOfCommand(config),
        allocation: allocationId(config.env),
        hasHealthCheck: this.#healthCheck !== undefined,
        // An agent may begin to host while its client is already trying to connect.
        get hostsServer() {
          return access.endsWithAgent;
        },
      },
      masterPort: masterPorts.first,
      heartbeatMs: config.heartbeatMs,
      silenceMs: isAlone ? MAX_TIMER_MS : config.silenceMs,
      reconnectMs: config.reconnectMs,
    });
    this.#client.on("notice", log.info).on("directive", (directive) => this.#receive(directive));
    this.#client.on("news", (news) => events.emit("event", news));
    events.on("message", (_worker, { type }) => {
      this.#hasCommitted ||= type === "committed";
    });
    events.emit("client", this.#client, node.scratchFolder);
  }

  /** Resolves once the job has ended, or this node has left it, and nothing of the workers remains. */
  async finished(beforeDisconnecting?: () => Promise<void>): Promise<Outcome> {
    try {
      return await this.#ended.promise;
    } finally {
      this.#isOver = true;
      const closed = Promise.resolve(beforeDisconnecting?.()).finally(() => this.#client.close());
      await Promise.all([closed, this.workers.stop("SIGTERM"), this.#healthCheck?.stop(), this.#queue]);
    }
  }

  /** The server hears first, so that what the stop does to ranks on other nodes costs no restart. */
  depart(signal: NodeJS.Signals, outcome: Outcome): void {
    if (this.#isOver) return;
    this.#isOver = true;
    if (this.access.endsWithAgent) this.#client.cancel(`${outcome.reason}, and it hosts the server`, outcome.exitCode);
    else this.#client.leave();
    void this.workers.stop(signal).then(() => this.#ended.resolve(outcome));
  }

  #receive(directive: Directive): void {
    if (this.#isOver) return;
    this.events.emit("directive", directive);
    if (directive.kind === "end") {
      this.#isOver = true;
      if (directive.outcome.status === "succeeded" && !this.assignment) this.node.log.warn(NEVER_RAN);
      this.#ended.resolve(this.#explained(directive.outcome));
      return;
    }
    this.#wasAdmitted = true;
    this.#queue = this.#queue.then(() => this.#follow(directive)).catch(this.#ended.reject);
  }

  async #follow(directive: Exclude<Directive, { kind: "end" }>): Promise<void> {
    if (this.#isOver) return;
    if (directive.kind === "run") await this.#run(directive.assignment);
    else if (directive.kind === "stop") await this.#stop(directive);
    else if (directive.kind === "check") this.#checkHealth(directive.round);
    else await this.#wait(directive);
  }

  async #wait({ reason, spare, isBackoff, setAside }: Extract<Directive, { kind: "wait" }>): Promise<void> {
    this.events.emit("event", { type: "waiting", reason, spare, ...(isBackoff && { backoff: true }) });
    // Suspended workers may hold the only copy of the state, so they stay until the job has gone on without them.
    if (!setAside || !(spare || setAside.cause === "drained")) return;
    await this.workers.stop("SIGTERM");
    this.#client.amendReport({ hasSuspended: false });
  }

  #checkHealth(round: number): void {
    this.#healthCheck?.start((fault) => this.#client.amendReport({ health: { round, fault } }));
  }

  async #run(assignment: Assignment): Promise<void> {
    const { generation, restarts, worldSize, groupWorldSize: nodes, groupRank: nodeRank } = assignment;
    this.assignment = assignment;
    this.#hasCommitted = false;
    void this.#healthCheck?.stop();
    this.events.emit("event", { type: "started", generation, restarts, worldSize, nodes, nodeRank });
    if (this.#isOver) return; // A listener may have stopped the agent.
    const { token, tlsCaFile } = this.access;
    await this.workers.start({ ...assignment, storeEndpoint: this.#client.endpoint!, token, tlsCaFile });
  }

  async #stop(stop: Stop): Promise<void> {
    const { generation, cause, reason, final } = stop;
    this.events.emit("event", { type: "stopping", generation, cause, reason, final });
    // A drained node's workers go as they do when it is preempted: those that can, save at the next commit first.
    await (stop.setAside?.cause === "drained" ? this.workers.stop("SIGTERM") : this.workers.standDown(stop));
    const masterPort = await this.masterPorts.next();
    const failures = this.assignment?.generation === generation ? this.workers.failures : [];
    const [committed, hasSuspended] = [this.#hasCommitted, this.workers.live.size > 0];
    this.#client.report({ generation, state: "idle", failures, masterPort, committed, hasSuspended });
  }

  #report(state: Report["state"]): void {
    this.#client.report({ generation: this.assignment!.generation, state, failures: this.workers.failures });
  }

  /** Being turned away from a port on this machine often means that it belongs to a different job. */
  #explained(outcome: Outcome): Outcome {
    const { portIsTaken } = this.access;
    if (this.#wasAdmitted || !portIsTaken || outcome.status !== "failed" || /another port/.test(outcome.reason))
      return outcome;
    const hint = `port ${this.node.config.endpoint.port} was already in use here: if this is another job, choose another port`;
    return { ...outcome, reason: `${outcome.reason} (${hint})` };
  }
}
