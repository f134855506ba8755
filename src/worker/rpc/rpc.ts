import { checkNoMoreArguments, checkOptionNames } from "../../common/arguments.js";
import { type Deferred, deferred, formatSeconds, type WaitOptions, within } from "../../common/deadline.js";
import { TimeoutError } from "../../common/errors.js";
import { checkRank, checkWaitOptions } from "../collectives/arguments.js";
import type { Communicator } from "../collectives/communicator.js";
import { Group } from "../collectives/group.js";
import { WAIT_FOR_REASON_MS } from "../collectives/peer-watch.js";
import { describePeer, describePeers, type Peer, PeerError } from "../errors.js";
import type { ProcessGroup } from "../process-group.js";
import { type PeerInfo, UnreachableError } from "../transport/connector.js";
import { answer, offered, type RemoteFunctions, type Reply, type ThrownError } from "./callee.js";
import { Channel, decodeMessage, encodeMessage } from "./channel.js";

/** A function that another rank ran threw an error. `stack` shows where, on that rank and then on this one. */
export class RemoteError extends Error {
  override readonly name = "RemoteError";
  /** Counts in the whole job. */
  readonly rank: number;

  /** @internal */
  constructor(peer: Peer, functionName: string, { name, message, stack }: ThrownError) {
    super(`${functionName} failed on ${describePeer(peer)}: ${message}`, {
      cause: Object.assign(new Error(message), { name, stack }),
    });
    this.rank = peer.rank;
    const [remote, local] = [stack, this.stack].map((text) => text?.match(/^ {4}at .*/gm) ?? []);
    this.stack = [`${this.name}: ${this.message}`, ...remote!, "    called from:", ...local!].join("\n");
  }
}

/** Calls to functions that the ranks of a group offer, as in `torch.distributed.rpc`. */
export interface Rpc<Functions extends RemoteFunctions = RemoteFunctions> {
  /** Runs the named function on that rank of the group. A timeout or a signal rejects only this call. */
  call<Name extends keyof Functions & string>(
    rank: number,
    name: Name,
    args?: string extends keyof Functions ? unknown[] : Parameters<Functions[Name]>,
    options?: WaitOptions,
  ): Promise<Awaited<ReturnType<Functions[Name]>>>;
  /** Goes on serving until every rank has called this. `timeoutMs` limits the time in which no call arrives. */
  close(options?: WaitOptions): Promise<void>;
}

/** A link to a rank that this one calls, and the calls that wait for its replies. */
interface Callee {
  channel: Promise<Channel>;
  waiting: Map<number, Deferred<Buffer>>;
  failure?: unknown;
}

const MAX_CALLS_IN_FLIGHT = 65_536;

const endpointCounts = new WeakMap<Group, number>();

function checkOptions(what: string, options: WaitOptions, extra: unknown[]): void {
  checkNoMoreArguments(what, extra);
  checkOptionNames(what, options, ["timeoutMs", "signal"]);
  checkWaitOptions(options);
}

class Endpoint {
  readonly #group: Group;
  readonly #communicator: Communicator;
  readonly #peers: PeerInfo[];
  readonly #name: string;
  readonly #functions: ReturnType<typeof offered>;
  readonly #callees = new Map<number, Callee>();
  readonly #channels = new Set<Channel>();
  readonly #calls = new Set<Promise<unknown>>();
  #lastId = 0;
  #served = 0;
  #closing: Promise<void> | undefined;
  #end: { reason: unknown } | undefined;

  private constructor(group: Group, functions: RemoteFunctions) {
    const { communicator, members, path } = group.internals;
    this.#functions = offered(functions);
    this.#group = group;
    this.#communicator = communicator;
    this.#peers = members.map((member) => communicator.peers[member]!);
    endpointCounts.set(group, (endpointCounts.get(group) ?? 0) + 1);
    this.#name = `${path}rpc-${endpointCounts.get(group)}`;
  }

  static async open(group: Group, functions: RemoteFunctions): Promise<Endpoint> {
    const endpoint = new Endpoint(group, functions);
    await group.barrier();
    // No sooner, since a function may use what the script sets up once initRpc has resolved, such as its result.
    for (const { rank } of endpoint.#peers) void endpoint.#serve(rank);
    void endpoint.#communicator.ended.then((reason) => endpoint.#stop(reason));
    return endpoint;
  }

  async call(
    rank: number,
    name: string,
    args: unknown[] = [],
    options: WaitOptions = {},
    ...extra: never[]
  ): Promise<unknown> {
    checkOptions("rpc.call", options, extra);
    const peer = this.#peers[checkRank("the rank of a remote call", rank, this.#peers.length)]!;
    if (typeof name !== "string")
      throw new TypeError("rpc.call takes the name of a function that the rank offers; no code travels");
    if (!Array.isArray(args)) throw new TypeError(`the arguments for ${name} go in an array`);
    if (this.#calls.size >= MAX_CALLS_IN_FLIGHT) {
      throw new RangeError(`${MAX_CALLS_IN_FLIGHT} remote calls are in flight, which is the limit; await some of them`);
    }
    options.signal?.throwIfAborted();
    if (this.#end) throw this.#end.reason;
    const id = ++this.#lastId;
    const request = encodeMessage({ name, args }, `the arguments for ${name}`);
    const wait = { timeoutMs: options.timeoutMs ?? this.#communicator.timeoutMs, signal: options.signal };
    const replied = within(this.#send(peer, id, request), `${describePeer(peer)} to answer ${name}`, wait);
    this.#calls.add(replied);
    try {
      const reply = decodeMessage<Reply>(await replied, `the result of ${name}`);
      if (reply.error) throw new RemoteError(peer, name, reply.error);
      return reply.result;
    } finally {
      this.#calls.delete(replied);
      this.#callees.get(peer.rank)?.waiting.delete(id);
    }
  }

  async close(options: WaitOptions = {}, ...extra: never[]): Promise<void> {
    checkOptions("rpc.close", options, extra);
    this.#closing ??= this.#finish(options).finally(() =>
      this.#stop(new Error("remote calls are closed; make them before rpc.close()")),
    );
    return this.#closing;
  }

  async #serve(caller: number): Promise<void> {
    const { connection } = await this.#communicator.connector.accept(caller, this.#name);
    if (this.#end) return connection.close();
    const onRequest = (id: number, request: Buffer): void => {
      this.#served++;
      void answer(this.#functions, request).then((reply) => channel.send(id, reply));
    };
    const channel: Channel = new Channel(connection, onRequest, () => {});
    this.#channels.add(channel);
  }

  async #send(peer: PeerInfo, id: number, request: Buffer): Promise<Buffer> {
    if (peer.rank === this.#communicator.rank) return answer(this.#functions, request);
    const callee = this.#callees.get(peer.rank) ?? this.#connect(peer);
    if (callee.failure) throw callee.failure;
    const reply = deferred<Buffer>();
    callee.waiting.set(id, reply);
    callee.channel.then(
      (channel) => channel.send(id, request),
      () => {},
    );
    return reply.promise;
  }

  #connect(peer: PeerInfo): Callee {
    const waiting: Callee["waiting"] = new Map();
    const onLost = (what: string): void => {
      setTimeout(() => fail(callee, new PeerError(peer, what)), WAIT_FOR_REASON_MS).unref();
    };
    const channel = this.#communicator.connector.dial(peer, this.#name).then(({ connection }) => {
      const onClosed = (): void => onLost("died or left before it answered a remote call");
      const opened = new Channel(connection, (id, reply) => waiting.get(id)?.resolve(reply), onClosed);
      this.#channels.add(opened);
      if (this.#end) opened.close();
      return opened;
    });
    channel.catch((error) => (error instanceof UnreachableError ? onLost(error.message) : fail(callee, error)));
    const callee = { channel, waiting };
    this.#callees.set(peer.rank, callee);
    return callee;
  }

  async #finish(options: WaitOptions): Promise<void> {
    const communicator = this.#communicator;
    const { timeoutMs = communicator.timeoutMs, signal } = options;
    await within(Promise.allSettled(this.#calls), "the answers to this rank's remote calls", options);
    communicator.throwIfEnded();
    const ended = new AbortController();
    void communicator.ended.then((reason) => ended.abort(reason));
    const stopWatching = communicator.watch.watchDepartures(this.#group.internals.path, (rank, how) => {
      const peer = this.#peers.find((member) => member.rank === rank);
      if (peer) ended.abort(new PeerError(peer, `${how} before it called rpc.close()`));
    });
    const anySignal = signal ? AbortSignal.any([signal, ended.signal]) : ended.signal;
    await this.#waitForAll({ timeoutMs, signal: anySignal }).finally(stopWatching);
    await this.#group.barrier({ timeoutMs, signal });
  }

  /** A server may wait here for hours, so it waits in the store, where a timeout does not end the group. */
  async #waitForAll(wait: Required<WaitOptions>): Promise<void> {
    const store = this.#group.store.withPrefix(`tsrun/${this.#peers[0]!.port}/${this.#name}`);
    const keys = this.#peers.map(({ rank }) => `${rank}`);
    await store.set(`${this.#communicator.rank}`, "", { signal: wait.signal });
    for (;;) {
      const servedBefore = this.#served;
      try {
        return await store.wait(keys, wait);
      } catch (error) {
        if (!(error instanceof TimeoutError) || this.#communicator.hasEnded) throw error;
        if (this.#served > servedBefore) continue;
        const closed = new Set(await store.listKeys({ signal: wait.signal }));
        const absent = describePeers(this.#peers.filter(({ rank }) => !closed.has(`${rank}`)));
        throw new TimeoutError(
          `no remote call came for ${formatSeconds(wait.timeoutMs)}, and ${absent} did not call rpc.close()`,
        );
      }
    }
  }

  #stop(reason: unknown): void {
    this.#end ??= { reason };
    for (const callee of this.#callees.values()) fail(callee, reason);
    for (const channel of this.#channels) channel.close();
  }
}

function fail(callee: Callee, reason: unknown): void {
  callee.failure ??= reason;
  for (const { reject } of callee.waiting.values()) reject(callee.failure);
}

/**
 * Offers `functions` to the group's ranks, and lets this rank call theirs. Every rank calls it, each with its own
 * functions or with none, and it resolves once all have.
 */
export async function initRpc<Functions extends RemoteFunctions = RemoteFunctions>(
  group: ProcessGroup,
  functions: Partial<Functions> = {},
  ...extra: never[]
): Promise<Rpc<Functions>> {
  checkNoMoreArguments("initRpc(group, functions)", extra);
  if (!(group instanceof Group)) throw new TypeError("initRpc's first argument must be a process group");
  return (await Endpoint.open(group, functions as RemoteFunctions)) as Rpc<Functions>;
}
