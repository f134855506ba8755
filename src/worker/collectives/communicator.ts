import { deferred } from "../../common/deadline.js";
import { messageOf } from "../../common/errors.js";
import type { Addon } from "../transport/addon.js";
import type { Connector, PeerInfo } from "../transport/connector.js";
import type { Call } from "./call.js";
import type { Executor } from "./executors/executor.js";
import { NativeExecutor } from "./executors/native.js";
import { scriptExecutor } from "./executors/script.js";
import { PeerWatch } from "./peer-watch.js";
import { layoutOf } from "./plans/layout.js";
import { Stream, type StreamHost, type StreamOwner } from "./stream.js";
import { StreamLinks } from "./stream-links.js";

/** Calls that complete at once would otherwise keep a loop of them from ever seeing a signal, a timer or a fault. */
const MAX_MS_AWAY_FROM_EVENT_LOOP = 4;

const open = new Set<Communicator>();

function leaveOnExit(code: number): void {
  for (const communicator of open) communicator.leave(`exited with code ${code}`);
}

export interface CommunicatorOptions {
  rank: number;
  /** Every rank of the job, this one included. */
  peers: readonly PeerInfo[];
  connector: Connector;
  addon: Addon | undefined;
  timeoutMs: number;
}

/** This rank's part in one generation: what a group and its subgroups share, and lose together. */
export class Communicator implements StreamHost {
  /** Work that has more calls to make, such as a background save. Closing a group waits for it. */
  readonly backgroundWork = new Set<Promise<void>>();
  readonly rank: number;
  readonly peers: readonly PeerInfo[];
  readonly timeoutMs: number;
  readonly executor: Executor;
  readonly links: StreamLinks;
  readonly watch: PeerWatch;
  readonly streams = new Map<string, Stream>();
  readonly busy = new Set<Stream>();
  /** The highest number given to a subgroup that this rank has helped to make. */
  lastGroupNumber = 0;
  readonly connector: Connector;
  readonly #ended = deferred<unknown>();
  #end: { reason: unknown } | undefined;
  #settledAt = performance.now();
  #isSettleDue = false;

  constructor({ rank, peers, connector, addon, timeoutMs }: CommunicatorOptions) {
    this.rank = rank;
    this.peers = peers;
    this.timeoutMs = timeoutMs;
    this.connector = connector;
    this.executor = addon ? new NativeExecutor(addon, this.#settle) : scriptExecutor(this.#settle);
    this.links = new StreamLinks(this, connector);
    this.watch = new PeerWatch(this, connector);
    if (open.size === 0) process.on("exit", leaveOnExit);
    open.add(this);
  }

  get hasEnded(): boolean {
    return this.#end !== undefined;
  }

  /** Resolves with the reason. */
  get ended(): Promise<unknown> {
    return this.#ended.promise;
  }

  throwIfEnded(): void {
    if (this.#end) throw this.#end.reason;
  }

  openStream(owner: StreamOwner, name: string, members: readonly number[]): Stream {
    this.throwIfEnded();
    const nodes = members.map((member) => this.peers[member]!.node);
    const stream = new Stream(this, owner, name, members, layoutOf(members.indexOf(this.rank), nodes));
    this.streams.set(name, stream);
    return stream;
  }

  streamsUnder(path: string): Stream[] {
    return [...this.streams.values()].filter(({ name }) => name.startsWith(path));
  }

  checkCanStart(stream: Stream, call: Call): void {
    this.watch.checkDepartures(stream, stream.started + 1, call);
    this.throwIfEnded();
    if (stream.isClosed) throw closedError();
  }

  isEventLoopOverdue(now: number): boolean {
    return now - this.#settledAt > MAX_MS_AWAY_FROM_EVENT_LOOP;
  }

  settleSoon(): void {
    if (!this.#isSettleDue) setImmediate(this.#settle);
    this.#isSettleDue = true;
  }

  readonly #settle = (): void => {
    this.#isSettleDue = false;
    this.#settledAt = performance.now();
    for (const stream of this.busy) stream.settle();
  };

  /** Closes a subgroup's streams. */
  closeUnder(path: string): void {
    if (this.#end) return;
    this.#closeStreams(path, closedError());
    this.watch.announceDeparture(path, "closed the subgroup");
    for (const { name } of this.streamsUnder(path)) this.streams.delete(name);
  }

  /** Peers may still finish every call that this rank has completed. */
  leave(how: string): void {
    this.end(closedError(), () => this.watch.announceDeparture("", how));
  }

  abort(reason: unknown): void {
    this.end(reason, () => this.watch.announceAbort(messageOf(reason)));
  }

  /** Rejects every pending and later call with `reason`, calls `tellPeers` while the links are open, and frees everything. */
  end(reason: unknown, tellPeers?: () => void): void {
    if (this.#end) return;
    this.#end = { reason };
    this.#closeStreams("", reason);
    tellPeers?.();
    this.watch.close();
    this.connector.close();
    this.executor.close();
    open.delete(this);
    if (open.size === 0) process.off("exit", leaveOnExit);
    this.#ended.resolve(reason);
  }

  #closeStreams(path: string, reason: unknown): void {
    for (const stream of this.streamsUnder(path)) stream.close(reason);
  }
}

export function closedError(): Error {
  return new Error("this process group is closed; make all calls before close(), and await them");
}
