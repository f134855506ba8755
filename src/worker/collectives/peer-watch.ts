// Turns what goes wrong between ranks into one error that every rank gets.
import { formatSeconds } from "../../common/deadline.js";
import { messageOf, TimeoutError } from "../../common/errors.js";
import { describePeer, describePeers, PeerError } from "../errors.js";
import type { Connector, PeerInfo } from "../transport/connector.js";
import { Gossip } from "../transport/gossip.js";
import { adviseOnMismatch, type Call, describeCall } from "./call.js";
import type { Stream } from "./stream.js";

/** What the watch needs from the communicator. */
interface Watched {
  readonly rank: number;
  readonly peers: readonly PeerInfo[];
  readonly streams: ReadonlyMap<string, Stream>;
  readonly hasEnded: boolean;
  streamsUnder(path: string): Stream[];
  end(reason: unknown, tellPeers?: () => void): void;
}

type Failure = { kind: "peer"; rank: number; text: string } | { kind: "timeout" | "mismatch"; text: string };
/** A rank left the groups under `path`, having completed so many calls on each of their streams. */
type Departure = { kind: "left"; rank: number; path: string; how: string; completed: Record<string, number> };
type Inquiry = { kind: "who-is-at"; stream: string; sequence: number };
type Presence = { kind: "here"; stream: string; sequence: number; rank: number };
type Notice = Failure | Departure | Inquiry | Presence;

/** A peer that fails or leaves says why over other connections, so the reason may come just after a link breaks. */
export const WAIT_FOR_REASON_MS = 250;
const INQUIRY_MS = 250;
const MAX_REASON_LENGTH = 2000;

/** A group's first two calls are the barriers that set it up, which users do not count. */
function numbered(stream: Stream, sequence: number): string {
  if (stream.name.includes(">")) return `message ${sequence}`;
  return sequence > 2 ? `call ${sequence - 2}` : "set-up";
}

export class PeerWatch {
  readonly #communicator: Watched;
  readonly #gossip: Gossip<Notice>;
  readonly #timers = new Set<NodeJS.Timeout>();
  readonly #presences: Presence[] = [];
  readonly #gone = new Set<number>();
  readonly #departureListeners = new Set<(departure: Departure) => void>();
  #departures: Departure[] = [];

  constructor(communicator: Watched, connector: Connector) {
    this.#communicator = communicator;
    this.#gossip = new Gossip(connector, communicator.rank, communicator.peers, {
      onNotice: (notice) => this.#onNotice(notice),
      onClosed: (rank) => this.#onClosed(rank),
    });
  }

  /** The ranks that `connect` still waits for. */
  get unconnected(): number[] {
    return this.#gossip.unconnected;
  }

  async connect(): Promise<void> {
    await this.#gossip.connect((rank, error) => this.onLinkLost(rank, messageOf(error)));
  }

  onLinkLost(rank: number, what: string): void {
    this.#after(WAIT_FOR_REASON_MS, () => this.#fail({ kind: "peer", rank, text: what }));
  }

  onMismatch(stream: Stream, peer: number, theirs: Call): void {
    const { peers, rank } = this.#communicator;
    const ours = stream.currentCall!;
    const text =
      `${describePeer(peers[rank]!)} called ${describeCall(ours)}, but ${describePeer(peers[peer]!)} called ` +
      `${describeCall(theirs)} (${numbered(stream, stream.completed + 1)}); ${adviseOnMismatch(ours, theirs)}`;
    this.#fail({ kind: "mismatch", text });
  }

  /** Asks who has reached the call that the stream is stuck at, and names the rest. */
  onTimeout(stream: Stream, overdue: number, timeoutMs: number): void {
    stream.settle();
    const call = stream.currentCall;
    if (!call || stream.completed >= overdue) return;
    const sequence = stream.completed + 1;
    const question: Inquiry = { kind: "who-is-at", stream: stream.name, sequence };
    this.#gossip.spread(question);
    this.#onNotice(question);
    this.#after(INQUIRY_MS, () => {
      if (stream.completed >= sequence) return this.onTimeout(stream, overdue, timeoutMs);
      const here = this.#presences.filter((seen) => seen.stream === stream.name && seen.sequence === sequence);
      const arrived = new Set(here.map(({ rank }) => rank));
      const absent = stream.members.filter((member) => !arrived.has(member));
      const cause =
        absent.length > 0
          ? `${describePeers(absent.map((rank) => this.#communicator.peers[rank]!))} did not arrive`
          : "every rank arrived, but the exchange did not finish";
      const what = `${describeCall(call)} (${numbered(stream, sequence)})`;
      const advice = "look for a rank that is stuck or skipped the call, or raise timeoutMs";
      this.#fail({ kind: "timeout", text: `${what} timed out after ${formatSeconds(timeoutMs)}: ${cause}; ${advice}` });
    });
  }

  /** Ends the communicator if a member left the stream before this call. */
  checkDepartures(stream: Stream, sequence: number, call: Call): void {
    for (const { rank, path, how, completed } of this.#departures) {
      if (!stream.name.startsWith(path) || !stream.members.includes(rank)) continue;
      if (sequence <= (completed[stream.name] ?? 0)) continue;
      const text = `${how} before its peers' ${call.operation} (${numbered(stream, sequence)}) could finish`;
      this.#fail({ kind: "peer", rank, text });
    }
  }

  /** Reports each rank that has left the group at `path`, or leaves it before the function that this gives is called. */
  watchDepartures(path: string, report: (rank: number, how: string) => void): () => void {
    const listener = (departure: Departure): void => {
      if (path.startsWith(departure.path)) report(departure.rank, departure.how);
    };
    this.#departures.forEach(listener);
    this.#departureListeners.add(listener);
    return () => this.#departureListeners.delete(listener);
  }

  announceAbort(reason: string): void {
    const text = `aborted the group: ${reason.slice(0, MAX_REASON_LENGTH)}`;
    this.#gossip.spread({ kind: "peer", rank: this.#communicator.rank, text });
  }

  announceDeparture(path: string, how: string): void {
    const completed = Object.fromEntries(
      this.#communicator.streamsUnder(path).map((stream) => [stream.name, stream.completed]),
    );
    this.#gossip.spread({ kind: "left", rank: this.#communicator.rank, path, how, completed });
    this.#departures = this.#departures.filter((departure) => !departure.path.startsWith(path));
  }

  close(): void {
    for (const timer of this.#timers) clearTimeout(timer);
    this.#gossip.close();
  }

  #after(milliseconds: number, act: () => void): void {
    if (this.#communicator.hasEnded) return;
    const timer = setTimeout(() => {
      this.#timers.delete(timer);
      // After a long computation timers fire first, and news that is waiting in a socket must be read before this.
      setImmediate(() => this.#communicator.hasEnded || act());
    }, milliseconds);
    this.#timers.add(timer);
  }

  #fail(failure: Failure): void {
    this.#communicator.end(this.#errorOf(failure), () => this.#gossip.spread(failure));
  }

  #errorOf(failure: Failure): Error {
    if (failure.kind === "peer") return new PeerError(this.#communicator.peers[failure.rank]!, failure.text);
    return failure.kind === "timeout" ? new TimeoutError(failure.text) : new Error(failure.text);
  }

  #onClosed(rank: number): void {
    if (!this.#gone.has(rank)) this.#fail({ kind: "peer", rank, text: "died or was cut off: its connection closed" });
  }

  #onNotice(notice: Notice): void {
    const communicator = this.#communicator;
    if (notice.kind === "here") this.#presences.push(notice);
    else if (notice.kind === "left") this.#onDeparture(notice);
    else if (notice.kind !== "who-is-at") communicator.end(this.#errorOf(notice));
    else if ((communicator.streams.get(notice.stream)?.started ?? 0) >= notice.sequence) {
      const presence: Presence = { ...notice, kind: "here", rank: communicator.rank };
      this.#presences.push(presence);
      this.#gossip.spread(presence);
    }
  }

  #onDeparture(departure: Departure): void {
    const streams = this.#communicator.streamsUnder(departure.path);
    if (departure.path === "") this.#gone.add(departure.rank);
    for (const listener of this.#departureListeners) listener(departure);
    if (departure.path === "" || streams.length > 0) this.#departures.push(departure);
    for (const stream of streams) {
      stream.settle();
      if (stream.currentCall) this.checkDepartures(stream, stream.started, stream.currentCall);
    }
  }
}
