import { checkNoMoreArguments } from "../../common/arguments.js";
import { type WaitOptions, within } from "../../common/deadline.js";
import type { Store } from "../../store/index.js";
import type { CallOptions, OutputOption, ProcessGroup, ReduceOptions, RootOptions, Values } from "../process-group.js";
import {
  callOf,
  checkCallOptions,
  checkMembers,
  checkOutput,
  checkRank,
  checkSource,
  newArrayLike,
} from "./arguments.js";
import type { Call, Operation } from "./call.js";
import { CallOrder } from "./call-order.js";
import { type Communicator, closedError } from "./communicator.js";
import { broadcastObject, gatherObjects, pack } from "./objects.js";
import { bulkPeers, logStepPeers } from "./plans/layout.js";
import { splitsEvenly } from "./plans/planner.js";
import type { Stream, StreamOwner } from "./stream.js";

/** What a group and all its subgroups have in common. */
export interface Job {
  communicator: Communicator;
  store: Store;
  localRank: number;
  localWorldSize: number;
  generation: number;
  /** Frees what the communicator does not own. */
  release(hasFailed: boolean): Promise<void>;
}

const NOTHING = new Uint8Array(0);

/** Bad arguments reject. An async function would do that too, but its promise would settle out of turn. */
function attempt<T>(operation: Operation, extra: unknown[], start: () => Promise<T>): Promise<T> {
  try {
    checkNoMoreArguments(operation, extra);
    return start();
  } catch (error) {
    return Promise.reject(error);
  }
}

export class Group implements ProcessGroup {
  readonly rank: number;
  readonly worldSize: number;
  readonly localRank: number;
  readonly localWorldSize: number;
  readonly generation: number;
  readonly store: Store;
  readonly #job: Job;
  /** Empty for the whole job. A subgroup's extends its parent's. */
  readonly #path: string;
  readonly #owner: StreamOwner;
  readonly #stream: Stream;
  readonly #order = new CallOrder();
  #subgroupCount = 0;
  #closing: Promise<void> | undefined;

  /** Resolves once every member is linked to the peers that the common calls need. */
  static async open(
    job: Job,
    members: readonly number[],
    options?: WaitOptions,
    path = "",
    number = 0,
  ): Promise<Group> {
    const group = new Group(job, members, path, number);
    const stream = group.#stream;
    const peers = [...new Set([...bulkPeers(stream.layout), ...logStepPeers(stream.layout)])];
    const linked = Promise.all(peers.map((peer) => job.communicator.links.ensure(stream, peer)));
    // The first barrier names whoever is missing. The second ends only once every member has all its links.
    await group.barrier(options);
    await within(
      Promise.race([linked, job.communicator.ended]),
      `links to ranks ${peers.map((peer) => members[peer])}`,
      {
        timeoutMs: options?.timeoutMs ?? job.communicator.timeoutMs,
        signal: options?.signal,
      },
    );
    await group.barrier(options);
    return group;
  }

  private constructor(job: Job, members: readonly number[], path: string, number: number) {
    this.#job = job;
    this.#path = path;
    this.#owner = { number, bytesSent: 0 };
    this.#stream = job.communicator.openStream(this.#owner, `${path}calls`, members);
    this.rank = this.#stream.layout.rank;
    this.worldSize = members.length;
    this.localRank = job.localRank;
    this.localWorldSize = job.localWorldSize;
    this.generation = job.generation;
    this.store = job.store;
  }

  /** What remote calls need in order to make links of their own among this group's members. */
  get internals(): { communicator: Communicator; members: readonly number[]; path: string } {
    return { communicator: this.#job.communicator, members: this.#stream.members, path: this.#path };
  }

  get bytesSent(): number {
    return this.#owner.bytesSent;
  }

  allReduce(values: Values, options?: ReduceOptions, ...extra: never[]): Promise<void> {
    return attempt("allReduce", extra, () =>
      this.#run(callOf("allReduce", values, options), values, values, options, undefined),
    );
  }

  reduce(values: Values, options?: ReduceOptions & RootOptions, ...extra: never[]): Promise<void> {
    return attempt("reduce", extra, () =>
      this.#run(this.#rooted("reduce", values, options), values, values, options, undefined),
    );
  }

  broadcast(values: Values, options?: RootOptions, ...extra: never[]): Promise<void> {
    return attempt("broadcast", extra, () =>
      this.#run(this.#rooted("broadcast", values, options), values, values, options, undefined),
    );
  }

  allGather<T extends Values>(values: T, options?: CallOptions & OutputOption<T>, ...extra: never[]): Promise<T> {
    return attempt("allGather", extra, () =>
      this.#runInto(callOf("allGather", values, options), values, this.worldSize, 1, options),
    );
  }

  gather<T extends Values>(values: T, options?: RootOptions, ...extra: never[]): Promise<T | undefined> {
    return attempt("gather", extra, () => {
      const call = this.#rooted("gather", values, options);
      if (call.root === this.rank) return this.#runInto(call, values, this.worldSize, 1, options);
      return this.#run<T | undefined>(call, values, values, options, undefined);
    });
  }

  scatter<T extends Values>(values: T, options?: RootOptions & { source?: T }, ...extra: never[]): Promise<void> {
    return attempt("scatter", extra, () => {
      const call = this.#rooted("scatter", values, options);
      let source: Values = values;
      try {
        if (call.root === this.rank) source = checkSource(options?.source, values, this.worldSize);
      } catch (error) {
        // Only the root can see this mistake, and the others are already waiting.
        this.abort(error);
      }
      return this.#run(call, source, values, options, undefined);
    });
  }

  reduceScatter<T extends Values>(values: T, options?: ReduceOptions & OutputOption<T>, ...extra: never[]): Promise<T> {
    return attempt("reduceScatter", extra, () =>
      this.#runInto(callOf("reduceScatter", values, options), values, 1, this.worldSize, options),
    );
  }

  allToAll<T extends Values>(values: T, options?: CallOptions, ...extra: never[]): Promise<T> {
    return attempt("allToAll", extra, () => this.#runInto(callOf("allToAll", values, options), values, 1, 1, options));
  }

  barrier(options?: WaitOptions, ...extra: never[]): Promise<void> {
    return attempt("barrier", extra, () =>
      this.#run(callOf("barrier", NOTHING, options), NOTHING, NOTHING, options, undefined),
    );
  }

  send(values: Values, to: number, options?: CallOptions, ...extra: never[]): Promise<void> {
    return attempt("send", extra, () => this.#message(callOf("send", values, options), values, this.rank, to, options));
  }

  recv(values: Values, from: number, options?: CallOptions, ...extra: never[]): Promise<void> {
    return attempt("recv", extra, () =>
      this.#message(callOf("recv", values, options), values, from, this.rank, options),
    );
  }

  broadcastObject<T>(value: T | undefined, options?: RootOptions, ...extra: never[]): Promise<T> {
    return attempt("broadcastObject", extra, () => {
      const root = this.#rootOf(options);
      const packed = pack(root === this.rank ? value : undefined);
      return this.#exclusively("broadcastObject", options, () =>
        broadcastObject<T>(this.#stream, packed, root, options),
      );
    });
  }

  gatherObject<T>(value: T, options?: RootOptions, ...extra: never[]): Promise<T[] | undefined> {
    return attempt("gatherObject", extra, () => {
      const [root, packed] = [this.#rootOf(options), pack(value)];
      return this.#exclusively("gatherObject", options, () =>
        gatherObjects<T>(this.#stream, "gatherObject", packed, root, options),
      );
    });
  }

  allGatherObject<T>(value: T, options?: WaitOptions, ...extra: never[]): Promise<T[]> {
    const packed = pack(value);
    const gather = () => gatherObjects<T>(this.#stream, "allGatherObject", packed, undefined, options) as Promise<T[]>;
    return attempt("allGatherObject", extra, () => this.#exclusively("allGatherObject", options, gather));
  }

  subgroup(ranks: readonly number[], options?: WaitOptions, ...extra: never[]): Promise<ProcessGroup | undefined> {
    return attempt("subgroup", extra, () => {
      checkMembers(ranks, this.worldSize);
      const listed = [...ranks];
      return this.#exclusively("subgroup", options, () => this.#openSubgroup(listed, options));
    });
  }

  abort(reason: unknown = new DOMException("the process group was aborted", "AbortError")): void {
    this.#job.communicator.abort(reason);
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    const { communicator } = this.#job;
    const { backgroundWork } = communicator;
    if (backgroundWork.size > 0) await Promise.race([Promise.allSettled(backgroundWork), communicator.ended]);
    await this.#order.drained;
    await Promise.all(communicator.streamsUnder(this.#path).map((stream) => stream.drained()));
    if (this.#path) return communicator.closeUnder(this.#path);
    const hasFailed = communicator.hasEnded;
    communicator.leave("closed the group");
    await this.#job.release(hasFailed);
  }

  #checkOpen(): void {
    this.#job.communicator.throwIfEnded();
    if (this.#closing || this.#stream.isClosed) throw closedError();
  }

  #rootOf(options: RootOptions | undefined): number {
    return checkRank("root", options?.root ?? 0, this.worldSize);
  }

  #rooted(operation: Operation, values: Values, options: RootOptions | undefined): Call {
    return callOf(operation, values, options, this.#rootOf(options));
  }

  #run<T>(call: Call, input: Values, output: Values, options: WaitOptions | undefined, result: T): Promise<T> {
    this.#checkOpen();
    if (this.#order.isFree) return this.#stream.run(call, input, output, options, result);
    return this.#enqueue(() => this.#stream.run(call, input, output, options, result), options, { exclusive: false });
  }

  /** Runs a call whose result is another array, `times / parts` as long as its input. */
  #runInto<T extends Values>(
    call: Call,
    values: T,
    times: number,
    parts: number,
    options?: WaitOptions & OutputOption<T>,
  ): Promise<T> {
    if (splitsEvenly(call, this.worldSize)) {
      const length = (values.length * times) / parts;
      if (options?.output !== undefined) checkOutput(call.operation, options.output, values, length, this.rank);
      const output = options?.output ?? newArrayLike(values, length);
      return this.#run(call, values, output, options, output);
    }
    return this.#run(call, values, values, options, undefined).then(() => {
      throw new RangeError(
        `${call.operation} cannot split ${call.length} values into ${this.worldSize} equal parts; pad the array`,
      );
    });
  }

  #exclusively<T>(operation: Operation, options: WaitOptions | undefined, start: () => Promise<T>): Promise<T> {
    checkCallOptions(operation, options);
    this.#checkOpen();
    return this.#enqueue(start, options, { exclusive: true });
  }

  /** A call's own timeout and signal hold while it waits for its turn too. */
  #enqueue<T>(start: () => Promise<T>, options: WaitOptions | undefined, turn: { exclusive: boolean }): Promise<T> {
    const stopWatching = options?.timeoutMs || options?.signal ? this.#stream.watch(options) : undefined;
    return this.#order.enqueue(() => {
      stopWatching?.();
      return start();
    }, turn);
  }

  #message(call: Call, values: Values, from: number, to: number, options: WaitOptions | undefined): Promise<void> {
    const ends = [from, to].map((rank) => checkRank(`the peer of a ${call.operation}`, rank, this.worldSize));
    if (from === to) throw new RangeError(`rank ${from} cannot ${call.operation} with itself as the peer`);
    this.#checkOpen();
    const { communicator } = this.#job;
    const name = `${this.#path}${from}>${to}`;
    const members = ends.map((rank) => this.#stream.members[rank]!);
    const stream = communicator.streams.get(name) ?? communicator.openStream(this.#owner, name, members);
    return stream.run(call, values, values, options, undefined);
  }

  async #openSubgroup(ranks: number[], options: WaitOptions | undefined): Promise<Group | undefined> {
    const listed = `[${ranks.join(", ")}]`;
    const { communicator } = this.#job;
    type Request = [listed: string, lastNumber: number];
    const own = pack([listed, communicator.lastGroupNumber]);
    const requests = (await gatherObjects<Request>(this.#stream, "subgroup", own, undefined, options))!;
    const other = requests.findIndex(([theirs]) => theirs !== listed);
    if (other >= 0) {
      const calls = `rank ${this.rank} called subgroup(${listed}), but rank ${other} called subgroup(${requests[other]![0]})`;
      throw new Error(`${calls}; every rank must pass the same list, whether it is on it or not`);
    }
    const number = Math.max(...requests.map(([, lastNumber]) => lastNumber)) + 1;
    communicator.lastGroupNumber = Math.max(communicator.lastGroupNumber, number);
    const path = `${this.#path}${++this.#subgroupCount}/`;
    const members = ranks.map((rank) => this.#stream.members[rank]!);
    return ranks.includes(this.rank) ? Group.open(this.#job, members, options, path, number) : undefined;
  }
}
