import type { WebSocket } from "ws";
import { formatSeconds, MAX_TIMER_MS } from "../../common/deadline.js";
import { messageOf } from "../../common/errors.js";
import { reject } from "../connection/rejection.js";
import { StoreError } from "../errors.js";
import { MAX_MESSAGE_BYTES } from "../limits.js";
import { decodeRequest, encodeFrame, type Request } from "../wire.js";
import type { Keyspace } from "./keyspace.js";
import { type Answer, perform, type Wait } from "./operations.js";
import { costOf } from "./quota.js";

const ZERO_COPY_BYTES = 64 * 1024;

const refusal = (error: unknown): Answer => ({ error: { kind: "refused", message: messageOf(error) } });

/** Serves one client's calls until its connection closes. */
export class ClientConnection {
  /** The way to end each pending wait, by request id. */
  readonly #waits = new Map<number, () => void>();

  constructor(
    private readonly socket: WebSocket,
    private readonly keyspace: Keyspace,
    private readonly maxPendingWaits: number,
  ) {
    socket.on("message", (frame: Buffer) => this.#receive(frame));
    socket.once("close", () => {
      for (const endWait of this.#waits.values()) endWait();
    });
  }

  #receive(frame: Buffer): void {
    if (this.socket.readyState !== this.socket.OPEN) return;
    let request: Request;
    try {
      request = decodeRequest(frame);
      if (this.#waits.has(request.id)) throw new Error(`malformed store request: id ${request.id} is in use`);
    } catch (error) {
      reject(this.socket, messageOf(error));
      return;
    }
    try {
      this.#serve(request);
    } catch (error) {
      this.#reply(request.id, refusal(error));
    }
  }

  #serve({ id, call, values }: Request): void {
    if (call.op === "cancel") {
      const endWait = this.#waits.get(call.target);
      endWait?.();
      if (endWait) this.#reply(call.target, refusal("cancelled"));
      return;
    }
    // Checked first, because an arrival at a barrier cannot be taken back.
    if (call.op === "barrier") this.#checkRoomToWait();
    const result = perform(this.keyspace, call, values);
    if ("attempt" in result) this.#await(id, result);
    else this.#reply(id, result);
  }

  #checkRoomToWait(): void {
    if (this.#waits.size < this.maxPendingWaits) return;
    throw new StoreError(`too many pending waits: the limit is ${this.maxPendingWaits} for each connection`);
  }

  #await(id: number, wait: Wait): void {
    const first = wait.attempt();
    if (typeof first !== "string") {
      this.#reply(id, first);
      return;
    }
    this.#checkRoomToWait();
    const cost = wait.keys.reduce((sum, key) => sum + costOf(key, 0), 0);
    this.keyspace.quota.take(cost);

    const endWait = (): void => {
      unwatch();
      clearTimeout(timer);
      this.keyspace.quota.take(-cost);
      this.#waits.delete(id);
    };
    const finish = (answer: Answer): void => {
      endWait();
      this.#reply(id, answer);
    };
    const retry = (): void => {
      // A client that is going away must not take a queue's item with it.
      if (this.socket.readyState !== this.socket.OPEN) return;
      const next = wait.attempt();
      if (typeof next !== "string") finish(next);
      else if (next !== watched) {
        unwatch();
        watched = next;
        unwatch = this.keyspace.watch(next, retry);
      }
    };
    const expire = (): void => {
      const message = `timed out after ${formatSeconds(wait.timeoutMs)} waiting for ${wait.describe()}`;
      finish({ error: { kind: "timeout", message } });
    };
    let watched = first;
    let unwatch = this.keyspace.watch(first, retry);
    const timer = setTimeout(expire, Math.min(wait.timeoutMs, MAX_TIMER_MS)).unref();
    this.#waits.set(id, endWait);
  }

  #reply(id: number, answer: Answer): void {
    let parts: Buffer[];
    try {
      parts = encodeFrame({ id, values: [], ...answer });
    } catch (error) {
      parts = encodeFrame({ id, values: [], ...refusal(error) });
    }
    // One large value is often read by every rank at once, so it goes out as its own fragment, uncopied.
    const isOneLargeValue = parts.length === 2 && parts[1]!.length > ZERO_COPY_BYTES;
    if (isOneLargeValue) this.socket.send(parts[0]!, { fin: false });
    this.socket.send(isOneLargeValue ? parts[1]! : Buffer.concat(parts), () => this.#throttle());
    this.#throttle();
  }

  /** A client that does not read its replies is not read from either. */
  #throttle(): void {
    if (this.socket.bufferedAmount > MAX_MESSAGE_BYTES) this.socket.pause();
    else if (this.socket.isPaused) this.socket.resume();
  }
}
