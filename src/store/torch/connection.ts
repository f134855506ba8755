import type { Socket } from "node:net";
import { StoreError } from "../errors.js";
import { MAX_MESSAGE_BYTES } from "../limits.js";
import type { Keyspace } from "../server/keyspace.js";
import { costOf } from "../server/quota.js";
import { encodeInteger, encodeValue, RequestDecoder, type TorchRequest } from "./wire.js";

/** The one-byte answers: the keys are there, or else `check` found one missing or a wait was cancelled. */
const [READY, NOT_READY] = [Buffer.of(0), Buffer.of(1)];

/** What the connections to one store share. */
export interface TorchStoreState {
  keyspace: Keyspace;
  /** Set during a push. A client waits and then pops, so an item must wake only one of those that wait for it. */
  push?: { hasWoken: boolean } | undefined;
}

/** Serves one TCPStore client. The protocol has no error replies, so `onFault` must close the socket. */
export class TorchConnection {
  readonly #decoder = new RequestDecoder();
  /** A client has at most one wait, and keeps the time for it. */
  #endWait: (() => void) | undefined;

  constructor(
    private readonly socket: Socket,
    private readonly state: TorchStoreState,
    private readonly onFault: (error: unknown) => void,
  ) {
    socket.on("data", (chunk: Buffer) => {
      this.#decoder.push(chunk);
      this.#serve();
    });
    socket.on("drain", () => this.#serve());
    socket.once("close", () => this.#endWait?.());
    socket.resume();
  }

  /** A client that does not read its replies is not read from either. */
  #serve(): void {
    const { socket } = this;
    socket.cork();
    try {
      while (!socket.writableNeedDrain) {
        const request = this.#decoder.next();
        if (!request) break;
        for (const part of this.#perform(request)) socket.write(part);
      }
    } catch (error) {
      this.onFault(error);
    }
    socket.uncork();
    if (socket.writableNeedDrain) socket.pause();
    else socket.resume();
  }

  #perform(request: TorchRequest): Buffer[] {
    const { keyspace } = this.state;
    switch (request.op) {
      case "validate":
        return [];
      case "ping":
        return [request.nonce];
      case "set":
        keyspace.set([[request.key, request.value]]);
        return [];
      case "multiSet":
        keyspace.set(request.entries);
        return [];
      case "append":
        keyspace.append(request.key, request.value);
        return [];
      case "compareSet":
        return encodeValue(keyspace.compareSet(request.key, request.expected, request.desired));
      case "get":
        return this.#read([request.key]);
      case "multiGet":
        return this.#read(request.keys);
      case "add":
        return [encodeInteger(keyspace.add(request.key, request.amount))];
      case "check":
        return [request.keys.every((key) => keyspace.has(key)) ? READY : NOT_READY];
      case "delete":
        return [encodeInteger(Number(keyspace.delete(request.key)))];
      case "numKeys":
        return [encodeInteger(keyspace.size)];
      case "listKeys": {
        const keys = keyspace.list("");
        return [encodeInteger(keys.length), ...keys.flatMap((key) => encodeValue(Buffer.from(key, "latin1")))];
      }
      case "queuePush":
        this.#push(request.key, request.value);
        return [];
      case "queuePop": {
        const length = encodeInteger(keyspace.queueLength(request.key));
        const item = keyspace.dequeue(request.key);
        return item ? [length, ...encodeValue(item)] : [length];
      }
      case "queueLength":
        return [encodeInteger(keyspace.queueLength(request.key))];
      case "wait":
        return this.#wait(request.keys, (key) => keyspace.has(key));
      case "barrier":
        keyspace.add(request.key, 1n);
        return this.#wait([request.key], (key) => (keyspace.counter(key) ?? 0n) >= request.amount);
      case "cancelWait":
        this.#endWait?.();
        return [NOT_READY];
    }
  }

  /** The client has waited for these keys. One that was deleted since reads as empty, as in PyTorch's server. */
  #read(keys: string[]): Buffer[] {
    const values = keys.map((key) => this.state.keyspace.get(key) ?? Buffer.alloc(0));
    const total = values.reduce((sum, value) => sum + value.length, 0);
    if (total > MAX_MESSAGE_BYTES) {
      throw new StoreError(`a reply of ${total} bytes exceeds the limit of ${MAX_MESSAGE_BYTES}; use several calls`);
    }
    return values.flatMap(encodeValue);
  }

  #push(key: string, item: Buffer): void {
    this.state.push = { hasWoken: false };
    try {
      this.state.keyspace.enqueue(key, item, "back");
    } finally {
      this.state.push = undefined;
    }
  }

  #wait(keys: string[], isReady: (key: string) => boolean): Buffer[] {
    const { state, socket } = this;
    this.#endWait?.();
    const missing = new Set(keys.filter((key) => !isReady(key)));
    if (missing.size === 0) return [READY];
    const cost = [...missing].reduce((sum, key) => sum + costOf(key, 0), 0);
    state.keyspace.quota.take(cost);

    const onWrite = (key: string): void => {
      if (!socket.writable || state.push?.hasWoken || !isReady(key) || !missing.delete(key) || missing.size > 0) return;
      if (state.push) state.push.hasWoken = true;
      this.#endWait?.();
      socket.write(READY);
    };
    const watches = [...missing].map((key) => state.keyspace.watch(key, () => onWrite(key)));
    this.#endWait = () => {
      this.#endWait = undefined;
      for (const unwatch of watches) unwatch();
      state.keyspace.quota.take(-cost);
    };
    return [];
  }
}
