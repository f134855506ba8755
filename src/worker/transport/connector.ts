import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { closeSync, openSync } from "node:fs";
import { type AddressInfo, createServer, type Server } from "node:net";
import { type Deferred, deferred } from "../../common/deadline.js";
import { throwIfOutOfDescriptors } from "../../common/descriptors.js";
import { formatEndpoint } from "../../common/endpoint.js";
import { codeOf, messageOf } from "../../common/errors.js";
import type { Peer } from "../errors.js";
import { Connection } from "./connection.js";
import { type Hello, type Key, seal, unseal, type Welcome } from "./handshake.js";
import { offerSegment, openSegment, type Segment } from "./segment.js";

/** What a rank tells the others through the store. */
export interface PeerInfo extends Peer {
  worldSize: number;
  /** The same for ranks that may share memory. */
  node: string;
  address: string;
  port: number;
  secret: string;
  /** Why this rank shares no memory, if it does not. */
  tcpOnly?: string | undefined;
}

/** An authenticated connection, and the shared memory that carries its data if both ends have that. */
export interface Link {
  connection: Connection;
  segment: Segment | undefined;
}

export interface MemoryPolicy {
  /** Gives the descriptor of a new segment, or undefined if this peer is reached by TCP. */
  createSegment(peer: PeerInfo, ringBytes: number): number | undefined;
  /** Shared memory was wanted and cannot be had. Throws if TCP will not do. */
  onFallback(problem: string): void;
}

export class UnreachableError extends Error {}

const MAX_STRANGERS = 1024;
const GREETING_TIMEOUT_MS = 10_000;
/** A rank that computes between connecting and greeting is dropped as a stranger, and has to dial again. */
const DIAL_ATTEMPTS = 3;
/** The socket, the addon's copy of it, and the shared memory. */
const DESCRIPTORS_FOR_A_LINK = 3;

export function discard({ connection, segment }: Link): void {
  connection.close();
  if (segment) closeSync(segment.fd);
}

/** A rank's port. It makes named links to other ranks, whichever of the two asks first. */
export class Connector {
  readonly secret = randomBytes(16).toString("hex");
  readonly #server: Server = createServer({ pauseOnConnect: true }).unref();
  readonly #rank: number;
  readonly #token: string | undefined;
  readonly #memory: MemoryPolicy;
  readonly #dialing = new Set<Connection>();
  readonly #strangers = new Set<Connection>();
  readonly #greeted = new Set<string>();
  readonly #unclaimed = new Map<string, Link>();
  readonly #expected = new Map<string, Deferred<Link>>();
  #isClosed = false;

  constructor(rank: number, token: string | undefined, memory: MemoryPolicy) {
    this.#rank = rank;
    this.#token = token;
    this.#memory = memory;
    this.#server.on("connection", (socket) => void this.#admit(Connection.adopt(socket)));
  }

  /** Returns the port. With no host, it listens on every interface. */
  async listen(host: string | undefined): Promise<number> {
    await once(this.#server.listen({ host, port: 0, backlog: MAX_STRANGERS }), "listening");
    // A failed accept costs only that caller, which dials again.
    this.#server.on("error", () => {});
    return (this.#server.address() as AddressInfo).port;
  }

  /** With `ringBytes`, offers shared memory. The caller limits the wait, by closing the connector. */
  async dial(peer: PeerInfo, name: string, ringBytes?: number): Promise<Link> {
    const segment = ringBytes === undefined ? undefined : this.#createSegment(peer, ringBytes);
    const hello = { from: this.#rank, name, segment: segment && offerSegment(segment) };
    const [connection, { problem }] = await this.#greet(peer, hello).catch((error) => {
      if (segment) closeSync(segment.fd);
      throw error;
    });
    if (problem === undefined) return { connection, segment };
    closeSync(segment!.fd);
    try {
      this.#memory.onFallback(`rank ${peer.rank} cannot open the shared memory of rank ${this.#rank} (${problem})`);
    } catch (error) {
      connection.close();
      throw error;
    }
    return { connection, segment: undefined };
  }

  accept(from: number, name: string): Promise<Link> {
    const key = `${from} ${name}`;
    const link = this.#unclaimed.get(key);
    this.#unclaimed.delete(key);
    if (link) return Promise.resolve(link);
    const arrival = deferred<Link>();
    this.#expected.set(key, arrival);
    return arrival.promise;
  }

  /** Node drops a connection that it has no descriptor for, and says nothing, so this looks before a link is made. */
  checkDescriptors(): void {
    const opened: number[] = [];
    try {
      while (opened.length < DESCRIPTORS_FOR_A_LINK) opened.push(openSync("/dev/null", "r"));
    } catch (error) {
      throwIfOutOfDescriptors(error, `rank ${this.#rank}`);
    } finally {
      for (const descriptor of opened) closeSync(descriptor);
    }
  }

  /** Links that were handed out stay open. */
  close(): void {
    this.#isClosed = true;
    this.#server.close();
    for (const connection of [...this.#dialing, ...this.#strangers]) connection.close();
    for (const link of this.#unclaimed.values()) discard(link);
    this.#unclaimed.clear();
  }

  #createSegment(peer: PeerInfo, ringBytes: number): Segment | undefined {
    try {
      const fd = this.#memory.createSegment(peer, ringBytes);
      return fd === undefined ? undefined : { fd, ringBytes, side: 0 };
    } catch (error) {
      throwIfOutOfDescriptors(error, `rank ${this.#rank}`);
      const remedy = "make it larger, as with docker run --shm-size";
      this.#memory.onFallback(`/dev/shm cannot supply ${ringBytes >> 9} KiB more (${messageOf(error)}; ${remedy})`);
      return undefined;
    }
  }

  async #greet(peer: PeerInfo, hello: Hello): Promise<[Connection, Welcome]> {
    const endpoint = { host: peer.address, port: peer.port };
    const key: Key = { token: this.#token, secret: peer.secret };
    const frame = seal(key, hello);
    let cause = "it turned the connection down, perhaps for lack of file descriptors (ulimit -n)";
    for (let attempt = 0; attempt < DIAL_ATTEMPTS && !this.#isClosed; attempt++) {
      const connection = Connection.dial(endpoint);
      this.#dialing.add(connection);
      connection.post(frame);
      const answer = await connection.greeting;
      this.#dialing.delete(connection);
      const welcome = answer && unseal<Welcome>(key, answer, frame);
      if (welcome && !this.#isClosed) return [connection, welcome];
      cause = codeOf(connection.closure?.error) ?? cause;
      connection.close();
      throwIfOutOfDescriptors(connection.closure?.error, `rank ${this.#rank}`);
    }
    throw new UnreachableError(`cannot be reached at ${formatEndpoint(endpoint)} by rank ${this.#rank}: ${cause}`);
  }

  async #admit(connection: Connection): Promise<void> {
    if (this.#strangers.size >= MAX_STRANGERS) this.#strangers.values().next().value?.close();
    this.#strangers.add(connection);
    // After a long computation timers fire first, so a greeting that is waiting in the socket gets a turn to be read.
    const dropIfSilent = (): void => void (this.#strangers.has(connection) && connection.close());
    const timer = setTimeout(() => setImmediate(dropIfSilent), GREETING_TIMEOUT_MS).unref();
    const frame = await connection.greeting;
    clearTimeout(timer);
    this.#strangers.delete(connection);
    const key: Key = { token: this.#token, secret: this.secret };
    const hello = frame && unseal<Hello>(key, frame);
    const name = `${hello?.from} ${hello?.name}`;
    if (!hello || this.#isClosed || this.#greeted.has(name)) return connection.close();
    this.#greeted.add(name);
    const link: Link = { connection, segment: undefined };
    const welcome: Welcome = {};
    try {
      link.segment = hello.segment && openSegment(hello.segment);
    } catch (error) {
      welcome.problem = messageOf(error).slice(0, 200);
    }
    connection.post(seal(key, welcome, frame));
    const arrival = this.#expected.get(name);
    this.#expected.delete(name);
    if (arrival) arrival.resolve(link);
    else this.#unclaimed.set(name, link);
  }
}
