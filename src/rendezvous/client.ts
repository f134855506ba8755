import { randomUUID } from "node:crypto";
import { EventEmitter } from "node:events";
import { hostname } from "node:os";
import type { WebSocket } from "ws";
import { formatSeconds } from "../common/deadline.js";
import { type Endpoint, formatEndpoint } from "../common/endpoint.js";
import { messageOf } from "../common/errors.js";
import { backOff, type Connection, type Credentials, DialError, dial } from "../store/connection/dial.js";
import { AwakeTimer, awakeNow } from "./awake-time.js";
import { rootCauseFirst } from "./failures.js";
import type { MonitorMessage, Observation } from "./monitoring/messages.js";
import {
  type AgentMessage,
  type Directive,
  type Exclusion,
  type JobSettings,
  type NodeInfo,
  type NodeNews,
  type Progress,
  RENDEZVOUS_LIMITS,
  RENDEZVOUS_PATH,
  type Report,
  type ServerMessage,
} from "./protocol.js";
import { holdLink } from "./server-link.js";

export interface ServerLocation extends Endpoint {
  /** Aborts when the server is known to be there no longer, which saves waiting out its silence. */
  moved?: AbortSignal;
}

export interface RendezvousClientOptions extends Credentials {
  /** A function is asked before each attempt, for a server that can move. It must settle in bounded time. */
  server: Endpoint | ((signal: AbortSignal, progress: Progress | undefined) => Promise<ServerLocation>);
  settings: JobSettings;
  /** `address` overrides the one by which this node reached the server. */
  node: Pick<NodeInfo, "workers" | "role" | "nodeRank" | "command" | "allocation" | "hasHealthCheck" | "hostsServer"> &
    Partial<Pick<NodeInfo, "id" | "address">>;
  /** A free port, as in an `idle` report. */
  masterPort: number;
  heartbeatMs: number;
  /** After this long without a word, each side takes the other for dead. */
  silenceMs: number;
  /** How long to keep trying a server that has become unreachable, as in a partition. */
  reconnectMs: number;
  /** Something is known to hold the port, so one unanswered attempt shows that it is not our server. */
  portIsTaken?: boolean;
  /** Awaited after each failed attempt to reach a server that has never answered. A rejection ends the job here. */
  onUnreachable?: (() => Promise<void>) | undefined;
}

interface ClientEvents {
  /** Each is delivered once, and `end` is the last. Losing the server shows up as a `stop`, then perhaps an `end`. */
  directive: [directive: Directive];
  /** A line for the user, about the connection or the job's settings. */
  notice: [message: string];
  news: [news: NodeNews];
  monitor: [message: MonitorMessage];
}

const ATTEMPT_TIMEOUT_MS = 5000;
/** All of a job's agents may be queuing at the server. If they gave up and dialled again, the queue would never clear. */
const ATTEMPT_MS_PER_NODE = 3;
const FIRST_NOTICE_MS = 2000;

const withoutMappedPrefix = (address = ""): string => address.replace(/^::ffff:(?=\d+\.)/, "");

/** An agent's connection to its job. It connects, sends heartbeats and reconnects by itself until it is closed. */
export class RendezvousClient extends EventEmitter<ClientEvents> {
  readonly #nodeId: string;
  readonly #closing = new AbortController();
  readonly #running: Promise<void>;
  #report: Report;
  #isLeaving = false;
  #cancellation: AgentMessage | undefined;
  #progress: Progress | undefined;
  #setAside: Exclusion | undefined;
  #socket: WebSocket | undefined;
  #endpoint: Endpoint | undefined;
  #serverAddress = "";
  #lastDirective: Directive | undefined;
  #stoppedGeneration = 0;
  #lastHeardAt = awakeNow();
  #isOutOfTouch = false;
  #cutOff: AwakeTimer | undefined;

  constructor(private readonly options: RendezvousClientOptions) {
    super();
    this.#nodeId = options.node.id ?? randomUUID();
    this.#report = { generation: 0, state: "idle", failures: [], masterPort: options.masterPort };
    this.#running = this.#stayConnected();
  }

  /** Where the server was last reached, which is where workers find the store. Set by the first directive. */
  get endpoint(): Endpoint | undefined {
    return this.#endpoint;
  }

  get isConnected(): boolean {
    return this.#socket !== undefined;
  }

  /** The address behind `endpoint`'s name. */
  get serverAddress(): string {
    return this.#serverAddress;
  }

  /** States this node's whole condition. Answer every `stop` with `idle`, even for a generation that never ran here. */
  report(report: Report): void {
    const failures = rootCauseFirst(report.failures).map((failure) => ({
      ...failure,
      message: failure.message.slice(-RENDEZVOUS_LIMITS.messageLength),
    }));
    this.#report = { ...report, failures };
    this.#send({ type: "report", report: this.#report, sentAt: Date.now() });
  }

  /** Changes part of the report, and leaves the rest as it is. `health` answers a `check`. */
  amendReport(change: Pick<Report, "health" | "hasSuspended">): void {
    this.report({ ...this.#report, ...change });
  }

  /** Tells the server what the workers are doing. It is dropped while the connection is down or clogged. */
  observe(observation: Observation): void {
    if (observation.kind === "vitals" && this.#socket?.bufferedAmount !== 0) return;
    this.#send({ type: "observation", observation });
  }

  /** Announces a planned departure, which costs no restart. A running node gets a `stop`; close once it has stopped. */
  leave(): void {
    this.#isLeaving = true;
    this.#send({ type: "leave" });
  }

  /** Ends the job for every node. */
  cancel(reason: string, exitCode: number): void {
    this.#cancellation = { type: "cancel", reason, exitCode };
    this.#send(this.#cancellation);
  }

  async close(): Promise<void> {
    this.#closing.abort();
    this.#socket?.close();
    await this.#running;
  }

  #send(message: AgentMessage): void {
    this.#socket?.send(JSON.stringify(message));
  }

  async #stayConnected(): Promise<void> {
    const { signal } = this.#closing;
    for (let attempt = 0; !signal.aborted; attempt++) {
      const heardBefore = this.#lastHeardAt;
      const cause = await this.#connectOnce().catch((error: unknown) => error);
      if (signal.aborted || this.#lastDirective?.kind === "end") break;
      if (this.#lastHeardAt !== heardBefore && this.#progress && !this.#isOutOfTouch) attempt = 0;
      const verdict = this.#reasonToGiveUp(cause) ?? (await this.#prepareRetry());
      if (verdict) {
        const restarts = this.#progress?.restarts ?? 0;
        const { failures } = this.#report;
        this.#deliver({ kind: "end", outcome: { status: "failed", exitCode: 1, reason: verdict, restarts, failures } });
        break;
      }
      this.#noteOutOfTouch(cause);
      await backOff(attempt, signal).catch(() => {});
    }
    this.#cutOff?.stop();
  }

  /** Resolves to a reason to give up, if there is one. */
  async #prepareRetry(): Promise<string | undefined> {
    if (this.#endpoint) return undefined;
    return this.options.onUnreachable?.().then(() => undefined, messageOf);
  }

  /** Resolves when the connection has ended, with the cause. */
  async #connectOnce(): Promise<DialError> {
    const { server, settings, heartbeatMs, silenceMs } = this.options;
    const { signal } = this.#closing;
    const { moved, ...endpoint }: ServerLocation =
      typeof server === "function" ? await server(signal, this.#progress) : server;
    const timeoutMs = ATTEMPT_TIMEOUT_MS + ATTEMPT_MS_PER_NODE * (settings.maxNodes - 1);
    const wait = { timeoutMs, signal: moved ? AbortSignal.any([signal, moved]) : signal };
    const connection = await dial(endpoint, RENDEZVOUS_PATH, this.options, wait);
    const drop = (): void => connection.socket.terminate();
    moved?.addEventListener("abort", drop);
    const ended = holdLink(connection.socket, {
      where: formatEndpoint(endpoint),
      heartbeatMs,
      silenceMs,
      onHeard: () => {
        this.#lastHeardAt = awakeNow();
      },
      onMessage: (message) => this.#receive(message),
    });
    this.#socket = connection.socket;
    this.#endpoint = endpoint;
    if (signal.aborted) connection.socket.close();
    else this.#join(connection);
    const cause = await ended;
    moved?.removeEventListener("abort", drop);
    this.#socket = undefined;
    // A connection that closes, unlike one that falls silent, was good until now.
    if (!this.#isOutOfTouch && this.#progress && awakeNow() - this.#lastHeardAt < silenceMs) {
      this.#lastHeardAt = awakeNow();
    }
    return cause;
  }

  #join({ stream }: Connection): void {
    const { settings, node, silenceMs } = this.options;
    this.#serverAddress = withoutMappedPrefix(stream.remoteAddress);
    this.#send({
      type: "join",
      settings,
      node: {
        ...node,
        id: this.#nodeId,
        host: hostname(),
        pid: process.pid,
        address: node.address ?? withoutMappedPrefix(stream.localAddress),
        addressIsFixed: node.address !== undefined,
        serverAddress: this.#serverAddress,
        silenceMs,
      },
      report: this.#report,
      sentAt: Date.now(),
      leaving: this.#isLeaving,
      progress: this.#progress,
      setAside: this.#setAside,
    });
    if (this.#cancellation) this.#send(this.#cancellation);
  }

  #receive(message: ServerMessage): void {
    if (message.type === "directive") {
      this.#setAside = "setAside" in message.directive ? message.directive.setAside : undefined;
      this.#deliver(message.directive);
      return;
    }
    if (message.type === "news") {
      this.emit("news", message.news);
      return;
    }
    if (message.type === "monitor") {
      this.emit("monitor", message.message);
      return;
    }
    this.#cutOff?.stop();
    if (!this.#progress) for (const notice of message.notices) this.emit("notice", notice);
    else if (this.#isOutOfTouch) this.emit("notice", "reconnected to the rendezvous server");
    this.#isOutOfTouch = false;
    this.#progress = { generation: 0, restarts: 0, ...this.#progress, runId: message.runId };
  }

  /** Passes a directive on, unless a reconnection has only repeated it. */
  #deliver(directive: Directive): void {
    if (this.#lastDirective?.kind === "end") return;
    if (directive.kind === "run") {
      const { generation, restarts } = directive.assignment;
      if (generation <= this.#progress!.generation) return;
      this.#progress = { ...this.#progress!, generation, restarts };
      this.#report = { generation, state: "running", failures: [] };
    } else if (directive.kind === "stop") {
      if (directive.generation <= this.#stoppedGeneration) return;
      this.#stoppedGeneration = directive.generation;
      this.#progress = { ...this.#progress!, generation: directive.generation };
    }
    this.#lastDirective = directive;
    this.emit("directive", directive);
  }

  #reasonToGiveUp(cause: unknown): string | undefined {
    const { server, settings, silenceMs, reconnectMs, portIsTaken } = this.options;
    // With a fixed endpoint, any other error comes from the address itself, and would come again.
    const otherFault = typeof server === "function" ? "unanswered" : "rejected";
    const fault = cause instanceof DialError ? cause.fault : otherFault;
    if (fault === "rejected") return messageOf(cause);
    const waitedMs = awakeNow() - this.#lastHeardAt;
    if (!this.#progress) {
      if (portIsTaken && fault === "unanswered" && !this.#endpoint) {
        return `the port is taken: ${messageOf(cause)}; unless that is this job's server, choose another port`;
      }
      // No other node is going to come and host this job.
      if (portIsTaken && fault === "absent" && settings.maxNodes === 1) {
        return `the port was taken, perhaps by a job that has just ended: ${messageOf(cause)}; start again, or choose another port`;
      }
      if (waitedMs < settings.joinTimeoutMs) return undefined;
      const limit = formatSeconds(settings.joinTimeoutMs);
      return `gave up after ${limit} (join_timeout) of waiting for the rendezvous server: ${messageOf(cause)}`;
    }
    // A machine that answers with a closed port is not partitioned from us: its server has died.
    const patienceMs =
      fault === "absent" && typeof server !== "function" ? Math.min(silenceMs, reconnectMs) : reconnectMs;
    if (waitedMs < patienceMs) return undefined;
    return `lost the rendezvous server, and gave up after ${formatSeconds(patienceMs)}: ${messageOf(cause)}`;
  }

  #noteOutOfTouch(cause: unknown): void {
    const waitedMs = awakeNow() - this.#lastHeardAt;
    if (this.#isOutOfTouch || (!this.#progress && waitedMs < FIRST_NOTICE_MS)) return;
    this.#isOutOfTouch = true;
    const what = this.#progress
      ? "lost touch with the rendezvous server, and reconnecting"
      : "waiting for the rendezvous server";
    this.emit("notice", `${what}: ${messageOf(cause)}`);
    // By then the server, if it lives, has gone on without this node, whose workers must not train on beside it.
    this.#cutOff = new AwakeTimer(this.options.silenceMs - waitedMs, () => this.#stopAlone());
  }

  #stopAlone(): void {
    if (this.#report.state !== "running" && this.#report.state !== "stopping") return;
    const reason = `lost the rendezvous server: no word from it for ${formatSeconds(this.options.silenceMs)}`;
    this.#deliver({ kind: "stop", generation: this.#report.generation, cause: "disconnected", reason, final: false });
  }
}
