import { deferred } from "../../common/deadline.js";
import { messageOf } from "../../common/errors.js";
import type { Addon } from "../transport/addon.js";
import type { Connector, PeerInfo } from "../transport/connector.js";
import type { Call } from "./call.js";
import type { Executor } from "./executors/executor.js";
import { NativeExecutor } from "./executors/native.js";
import { scriptExecutor } from "./executors/script.js";
import { Lane, type LaneOwner } from "./lane.js";
import { LaneLinks } from "./lane-links.js";
import { PeerWatch } from "./peer-watch.js";
import { layoutOf } from "./plans/layout.js";

/** Calls that complete at once would otherwise keep a loop of them from ever seeing a signal, a timer or a fault. */
const MAX_MS_AWAY_FROM_EVENT_LOOP = 4;

const open = new Set<Session>();

function leaveOnExit(code: number): void {
  for (const session of open) session.leave(`exited with code ${code}`);
}

export interface SessionOptions {
  rank: number;
  /** Of every rank. */
  cards: readonly PeerInfo[];
  connector: Connector;
  addon: Addon | undefined;
  timeoutMs: number;
}

/** This rank's part in one generation: what a group and its subgroups share, and lose together. */
export class Session {
  readonly rank: number;
  readonly cards: readonly PeerInfo[];
  readonly timeoutMs: number;
  readonly executor: Executor;
  readonly links: LaneLinks;
  readonly watch: PeerWatch;
  readonly lanes = new Map<string, Lane>();
  /** The highest number given to a subgroup that this rank has helped to make. */
  lastGroupNumber = 0;
  readonly #connector: Connector;
  readonly #ended = deferred<unknown>();
  #end: { reason: unknown } | undefined;
  #settledAt = performance.now();
  #isSettleDue = false;

  constructor({ rank, cards, connector, addon, timeoutMs }: SessionOptions) {
    this.rank = rank;
    this.cards = cards;
    this.timeoutMs = timeoutMs;
    this.#connector = connector;
    this.executor = addon ? new NativeExecutor(addon, this.#settle) : scriptExecutor(this.#settle);
    this.links = new LaneLinks(this, connector);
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

  openLane(owner: LaneOwner, name: string, members: readonly number[]): Lane {
    this.throwIfEnded();
    const nodes = members.map((member) => this.cards[member]!.node);
    const lane = new Lane(this, owner, name, members, layoutOf(members.indexOf(this.rank), nodes));
    this.lanes.set(name, lane);
    return lane;
  }

  lanesUnder(path: string): Lane[] {
    return [...this.lanes.values()].filter(({ name }) => name.startsWith(path));
  }

  checkCanStart(lane: Lane, call: Call): void {
    this.watch.checkDepartures(lane, lane.started + 1, call);
    this.throwIfEnded();
    if (lane.isClosed) throw closedError();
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
    for (const lane of this.lanes.values()) lane.settle();
  };

  /** Closes a subgroup's lanes. */
  closeUnder(path: string): void {
    if (this.#end) return;
    this.#closeLanes(path, closedError());
    this.watch.announceDeparture(path, "closed the subgroup");
    for (const { name } of this.lanesUnder(path)) this.lanes.delete(name);
  }

  /** Peers may still finish every call that this rank has completed. */
  leave(how: string): void {
    this.end(closedError(), () => this.watch.announceDeparture("", how));
  }

  abort(reason: unknown): void {
    this.end(reason, () => this.watch.announceAbort(messageOf(reason)));
  }

  /** Rejects every pending and later call with `reason`, lets `tellPeers` have the last word, and frees everything. */
  end(reason: unknown, tellPeers?: () => void): void {
    if (this.#end) return;
    this.#end = { reason };
    this.#closeLanes("", reason);
    tellPeers?.();
    this.watch.close();
    this.#connector.close();
    this.executor.close();
    open.delete(this);
    if (open.size === 0) process.off("exit", leaveOnExit);
    this.#ended.resolve(reason);
  }

  #closeLanes(path: string, reason: unknown): void {
    for (const lane of this.lanesUnder(path)) lane.close(reason);
  }
}

export function closedError(): Error {
  return new Error("this process group is closed; make all calls before close(), and await them");
}
