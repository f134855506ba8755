import Denque from "denque";
import { type Deferred, deferred, MAX_TIMER_MS, type WaitOptions } from "../../common/deadline.js";
import type { Values } from "../process-group.js";
import { copyOf } from "./arguments.js";
import { ArraysInUse, type Use, useOf } from "./arrays-in-use.js";
import { type Call, decodeHeader } from "./call.js";
import * as state from "./executors/executor.js";
import { recordEnd, recordStart } from "./flight-recorder.js";
import { PlanCache, type Prepared } from "./plan-cache.js";
import type { Layout } from "./plans/layout.js";

/** The group that a stream works for. */
export interface StreamOwner {
  /** As the flight recorder gives it. */
  readonly number: number;
  bytesSent: number;
}

/** What a stream needs from the communicator that it belongs to. */
export interface StreamHost {
  readonly executor: state.Executor;
  readonly timeoutMs: number;
  /** The streams that have pending calls. */
  readonly busy: Set<Stream>;
  readonly links: { ensure(stream: Stream, peer: number): unknown };
  readonly watch: {
    onLinkLost(rank: number, what: string): void;
    onMismatch(stream: Stream, peer: number, theirs: Call): void;
    onTimeout(stream: Stream, sequence: number, timeoutMs: number): void;
  };
  checkCanStart(stream: Stream, call: Call): void;
  isEventLoopOverdue(now: number): boolean;
  settleSoon(): void;
  abort(reason: unknown): void;
}

interface PendingCall extends Deferred<unknown> {
  prepared: Prepared;
  /** The caller's input and output, and the bytes that they had at the start. */
  arrays: readonly [Values, Values];
  uses: readonly [Use, Use];
  /** What the runner was given in their place, if it could not be trusted with them. */
  copies: readonly [Values, Values] | undefined;
  result: unknown;
  ticket: number;
  stopWatching(): void;
}

/** Calls that run one after another: a group's collectives, or its messages from one rank to another. */
export class Stream {
  /** The same on every member. It starts with the path of its group. */
  readonly name: string;
  /** The job's rank of each of the stream's ranks. */
  readonly members: readonly number[];
  readonly layout: Layout;
  readonly runner: state.Runner;
  started = 0;
  completed = 0;
  isClosed = false;
  readonly #host: StreamHost;
  readonly #owner: StreamOwner;
  readonly #plans: PlanCache;
  readonly #pending = new Denque<PendingCall>();
  readonly #inUse = new ArraysInUse();
  #hasReportedFault = false;

  constructor(host: StreamHost, owner: StreamOwner, name: string, members: readonly number[], layout: Layout) {
    this.#host = host;
    this.#owner = owner;
    this.name = name;
    this.members = members;
    this.layout = layout;
    this.runner = host.executor.openRunner(members.length);
    this.#plans = new PlanCache(layout, (peer) => host.links.ensure(this, peer));
  }

  /** The oldest call that has not completed. Its number is `completed + 1`. */
  get currentCall(): Call | undefined {
    return this.#pending.peekFront()?.prepared.plan.call;
  }

  /** Resolves with `result` itself, because a promise chained on afterwards would settle out of turn. */
  run<T>(call: Call, input: Values, output: Values, options: WaitOptions | undefined, result: T): Promise<T> {
    const host = this.#host;
    if (options?.signal?.aborted) host.abort(options.signal.reason);
    const prepared = this.#plans.get(call);
    const needsCopies = !host.executor.isSafeWith(input) || (output !== input && !host.executor.isSafeWith(output));
    if (host.busy.size > 0) this.#refuseOverlap(call, usesOf(prepared, input, output), needsCopies);
    host.checkCanStart(this, call);
    const copies = needsCopies ? copiesOf(input, output) : undefined;
    const now = performance.now();
    this.runner.submit(prepared.plan, copies?.[0] ?? input, copies?.[1] ?? output);
    const peer = call.operation === "send" || call.operation === "recv" ? this.members[1 - this.layout.rank]! : -1;
    const ticket = recordStart(call, this.#owner.number, ++this.started, peer, now);
    if (!copies && this.#pending.isEmpty() && this.#hasNews() && !host.isEventLoopOverdue(now)) {
      this.#complete(prepared, ticket);
      return Promise.resolve(result);
    }
    const { promise, resolve, reject } = deferred<unknown>();
    const uses = usesOf(prepared, input, output);
    const stopWatching = this.watch(options, this.started);
    const arrays = [input, output] as const;
    this.#pending.push({ promise, resolve, reject, prepared, arrays, uses, copies, result, ticket, stopWatching });
    for (const use of uses) this.#inUse.add(use);
    host.busy.add(this);
    if (this.#hasNews() || Atomics.load(this.runner.status, state.FAULT)) host.settleSoon();
    return promise as Promise<T>;
  }

  /** Resolves the calls that the runner has completed, and reports its fault if it has one. */
  settle(): void {
    const { status } = this.runner;
    const fault = Atomics.load(status, state.FAULT);
    const isIntact = this.#resolveCompleted();
    if (this.#hasReportedFault || this.isClosed || (isIntact && !fault)) return;
    this.#hasReportedFault = true;
    const { watch } = this.#host;
    const peer = this.members[status[state.FAULT_PEER]!]!;
    if (!isIntact || fault === state.BAD_PLAN) this.#host.abort(lostArrayError(this.currentCall!));
    else if (fault === state.LINK_LOST) watch.onLinkLost(peer, "closed its connection");
    else watch.onMismatch(this, peer, decodeHeader(new Float64Array(status.buffer, 4 * state.THEIR_HEADER)));
  }

  /**
   * Ends the group if a call's time runs out or its signal aborts, until the function that this gives is called. A call
   * that waits for its turn has no `sequence` yet. The timer is also what keeps the process alive meanwhile.
   */
  watch({ timeoutMs = this.#host.timeoutMs, signal }: WaitOptions = {}, sequence?: number): () => void {
    const onTimeout = (): void => this.#host.watch.onTimeout(this, sequence ?? this.started, timeoutMs);
    const onAbort = (): void => this.#host.abort(signal?.reason);
    const timer = setTimeout(onTimeout, Math.min(timeoutMs, MAX_TIMER_MS));
    if (signal?.aborted) onAbort();
    else signal?.addEventListener("abort", onAbort);
    return () => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", onAbort);
    };
  }

  /** Resolves once the calls made so far have settled. */
  async drained(): Promise<void> {
    await this.#pending.peekBack()?.promise.catch(() => {});
  }

  /** Stops the runner before it rejects anything, so that nothing writes to the array of a rejected call. */
  close(reason: unknown): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.runner.close();
    this.#resolveCompleted();
    while (!this.#pending.isEmpty()) {
      const pending = this.#takeOldest();
      recordEnd(pending.ticket, "failed", performance.now(), 0);
      // Several calls may be in flight while only one is awaited, and one fault should not be reported as many.
      pending.promise.catch(() => {});
      pending.reject(reason);
    }
  }

  /**
   * Calls on one stream run in order, so they may share arrays, unless one works on copies. Only this rank can see the
   * mistake, and its peers may be waiting already, so it ends the group.
   */
  #refuseOverlap(call: Call, uses: readonly Use[], needsCopies: boolean): void {
    for (const stream of this.#host.busy) {
      if ((stream === this && !needsCopies) || !uses.some((use) => stream.#inUse.conflictsWith(use))) continue;
      const clash = `${call.operation} was given an array that a pending ${stream.currentCall!.operation} is also using`;
      this.#host.abort(new Error(`${clash}, and one of them writes to it; await that call first, or use two arrays`));
    }
  }

  #hasNews(): boolean {
    return Atomics.load(this.runner.status, state.COMPLETED) !== (this.completed | 0);
  }

  /** Returns false if it stopped at a call whose array is no longer whole. */
  #resolveCompleted(): boolean {
    while (!this.#pending.isEmpty() && this.#hasNews()) {
      const { arrays, uses, copies, prepared, ticket, resolve, result } = this.#pending.peekFront()!;
      if (arrays.some(({ byteLength }, at) => byteLength < uses[at]!.end - uses[at]!.start)) return false;
      if (copies && uses[1].writes) (arrays[1] as Float32Array).set(copies[1] as Float32Array);
      this.#takeOldest();
      this.#complete(prepared, ticket);
      resolve(result);
    }
    return true;
  }

  #takeOldest(): PendingCall {
    const pending = this.#pending.shift()!;
    pending.stopWatching();
    for (const use of pending.uses) this.#inUse.delete(use);
    if (this.#pending.isEmpty()) this.#host.busy.delete(this);
    return pending;
  }

  #complete(prepared: Prepared, ticket: number): void {
    this.completed++;
    this.#owner.bytesSent += prepared.bytesSent;
    const waited = Atomics.exchange(this.runner.status, state.WAITED_MICROSECONDS, 0) >>> 0;
    recordEnd(ticket, "completed", performance.now(), waited / 1000);
  }
}

function usesOf({ writes }: Prepared, input: Values, output: Values): [Use, Use] {
  return [useOf(input, false), useOf(output, writes)];
}

function copiesOf(input: Values, output: Values): [Values, Values] {
  const copy = copyOf(input);
  return [copy, output === input ? copy : copyOf(output)];
}

function lostArrayError({ operation }: Call): Error {
  return new Error(
    `an array was transferred or resized during ${operation}; leave it alone until the call has settled`,
  );
}
