import { MAX_TIMER_MS, within } from "../../common/deadline.js";
import { messageOf } from "../../common/errors.js";
import { StoreError } from "../errors.js";
import type { Command, Reply } from "../wire.js";
import type { Caller, CallOptions, Channel } from "./channel.js";

/** The server may or may not have seen a call that was in flight. These do no harm if it sees them twice. */
const REPEATABLE = new Set<Command["op"]>([
  "set",
  "compareSet",
  "get",
  "wait",
  "check",
  "numKeys",
  "listKeys",
  "queueLength",
]);
/** A call with no time to wait for a key still needs time to reach the server. */
const MIN_WAIT_MS = 2000;

/** Rides out a break in the network. It reconnects only when a call needs it to. */
export class ReconnectingChannel implements Caller {
  readonly #closing = new AbortController();
  #reopening: Promise<void> | undefined;

  constructor(
    private channel: Channel,
    private readonly open: (signal: AbortSignal) => Promise<Channel>,
  ) {}

  async call(call: Command, values: Buffer[], { timeoutMs, signal }: CallOptions): Promise<Reply> {
    const deadline = performance.now() + timeoutMs;
    const timeLeft = (): number => Math.max(Math.ceil(deadline - performance.now()), 0);
    for (let limit = timeoutMs; ; limit = timeLeft()) {
      if (this.channel.isBroken) {
        const wait = { timeoutMs: Math.min(Math.max(limit, MIN_WAIT_MS), MAX_TIMER_MS), signal };
        await within(this.#reopen(), "a new connection to the store", wait);
        limit = timeLeft();
      }
      const { channel } = this;
      try {
        return await channel.call("timeoutMs" in call ? { ...call, timeoutMs: limit } : call, values, {
          timeoutMs: limit,
          signal,
        });
      } catch (error) {
        if (!channel.isBroken || !REPEATABLE.has(call.op) || timeLeft() === 0) throw error;
      }
    }
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await this.#reopening?.catch(() => {});
    await this.channel.close();
  }

  #reopen(): Promise<void> {
    const { signal } = this.#closing;
    this.#reopening ??= this.open(signal)
      .then(
        (channel) => {
          this.channel = channel;
        },
        (cause) => {
          const why = signal.aborted ? "the store was closed" : `lost the connection to the store: ${messageOf(cause)}`;
          throw new StoreError(why);
        },
      )
      .finally(() => {
        this.#reopening = undefined;
      });
    return this.#reopening;
  }
}
