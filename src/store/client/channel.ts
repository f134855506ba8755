import { type Deferred, deferred, type WaitOptions, within } from "../../common/deadline.js";
import { messageOf, TimeoutError } from "../../common/errors.js";
import type { Connection } from "../connection/dial.js";
import { rejectionIn } from "../connection/rejection.js";
import { QueueEmptyError, StoreError } from "../errors.js";
import { type Command, decodeReply, encodeRequest, type Reply } from "../wire.js";

/** The server times waits, since it knows what is missing. Our own timer is for a server that has gone quiet. */
const REPLY_GRACE_MS = 2000;

/** WebSocket's code for a connection that ended with no goodbye. */
const CLOSED_ABNORMALLY = 1006;

const ERRORS = { refused: StoreError, timeout: TimeoutError, empty: QueueEmptyError };

export type CallOptions = WaitOptions & { timeoutMs: number };

export interface Caller {
  call(call: Command, values: Buffer[], options: CallOptions): Promise<Reply>;
  close(): Promise<void>;
}

/** Matches replies to calls on one connection, which all prefix views share. */
export class Channel implements Caller {
  /** The connection has ended, though neither side chose to end it. */
  isBroken = false;
  readonly #pending = new Map<number, Deferred<Reply>>();
  readonly #closed = deferred();
  #nextId = 0;
  #failure: Error | undefined;

  constructor(
    private readonly connection: Connection,
    private readonly where: string,
  ) {
    const { socket, stream } = connection;
    // Each pending call has a timer that keeps the process alive; an idle connection should not.
    stream.unref();
    socket.on("message", (frame: Buffer, isBinary) => this.#receive(frame, isBinary));
    socket.once("close", (code, reason) => {
      this.isBroken = code === CLOSED_ABNORMALLY && !this.#failure;
      this.#fail(`lost the connection to the store at ${where}${reason.length > 0 ? `: ${reason}` : ""}`);
      this.#closed.resolve();
    });
  }

  async call(call: Command, values: Buffer[], { timeoutMs, signal }: CallOptions): Promise<Reply> {
    signal?.throwIfAborted();
    if (this.#failure) throw this.#failure;
    if (!(timeoutMs >= 0)) throw new RangeError(`timeoutMs must be 0 or more, not ${timeoutMs}`);
    const id = this.#send(call, values);
    const answered = deferred<Reply>();
    this.#pending.set(id, answered);
    let reply: Reply;
    try {
      const what = `the store at ${this.where} to answer ${call.op}`;
      reply = await within(answered.promise, what, { timeoutMs: timeoutMs + REPLY_GRACE_MS, signal });
    } catch (error) {
      this.#abandon(id, call, answered.promise);
      throw error;
    }
    if (reply.error) throw new ERRORS[reply.error.kind](reply.error.message);
    return reply;
  }

  async close(): Promise<void> {
    this.#fail("the store was closed");
    this.connection.stream.ref();
    this.connection.socket.close();
    await this.#closed.promise;
  }

  #send(call: Command, values: Buffer[]): number {
    const id = this.#nextId++;
    this.connection.socket.send(encodeRequest({ id, call, values }));
    return id;
  }

  #abandon(id: number, call: Command, lateReply: Promise<Reply>): void {
    if (this.#failure) return;
    this.#send({ op: "cancel", target: id }, []);
    if (call.op !== "queuePop") return;
    // The item may have been on its way already, and nobody else would ever see it.
    const restore = ({ values }: Reply): unknown =>
      values.length > 0 && this.#send({ op: "queueRestore", key: call.key }, values);
    lateReply.then(restore, () => {});
  }

  #receive(frame: Buffer, isBinary: boolean): void {
    try {
      const rejection = rejectionIn(frame, isBinary);
      if (rejection) throw new Error(rejection);
      const reply = decodeReply(frame);
      this.#pending.get(reply.id)?.resolve(reply);
      this.#pending.delete(reply.id);
    } catch (error) {
      this.#fail(`the connection to the store at ${this.where} ended: ${messageOf(error)}`);
      this.connection.socket.terminate();
    }
  }

  #fail(message: string): void {
    this.#failure ??= new StoreError(message);
    for (const call of this.#pending.values()) call.reject(this.#failure);
    this.#pending.clear();
  }
}
