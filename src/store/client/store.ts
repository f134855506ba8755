import { checkNoMoreArguments, checkOptionNames } from "../../common/arguments.js";
import { MAX_TIMER_MS, type WaitOptions } from "../../common/deadline.js";
import { StoreError } from "../errors.js";
import type { Command, Reply } from "../wire.js";
import type { Caller } from "./channel.js";

/** Text is stored as UTF-8. */
export type StoreValue = string | Uint8Array;

type PopOptions = WaitOptions & { block?: boolean };

const WAIT_OPTIONS = ["timeoutMs", "signal"] as const;

function bytesOf(value: StoreValue): Buffer {
  if (typeof value === "string") return Buffer.from(value);
  if (ArrayBuffer.isView(value)) return Buffer.from(value.buffer, value.byteOffset, value.byteLength);
  throw new TypeError(`a store value must be a string or a Uint8Array, not ${value === null ? "null" : typeof value}`);
}

/** A handle on a job's key-value store, with the operations of PyTorch's TCPStore. */
export class Store {
  readonly #channel: Caller;
  readonly #prefix: string;
  readonly #timeoutMs: number;

  /** @internal */
  constructor(channel: Caller, timeoutMs: number, prefix = "") {
    this.#channel = channel;
    this.#timeoutMs = timeoutMs;
    this.#prefix = prefix;
  }

  /** A view that keeps its keys under `prefix/`, on the same connection. */
  withPrefix(prefix: string, ...extra: never[]): Store {
    checkNoMoreArguments("store.withPrefix", extra);
    return new Store(this.#channel, this.#timeoutMs, `${this.#key(prefix)}/`);
  }

  async set(key: string, value: StoreValue, options?: WaitOptions, ...extra: never[]): Promise<void> {
    checkNoMoreArguments("store.set", extra);
    return this.multiSet([key], [value], options);
  }

  /** Sets all the keys at once, or none. */
  async multiSet(
    keys: readonly string[],
    values: readonly StoreValue[],
    options?: WaitOptions,
    ...extra: never[]
  ): Promise<void> {
    checkNoMoreArguments("store.multiSet", extra);
    if (keys.length !== values.length) {
      throw new StoreError(`multiSet got ${keys.length} keys and ${values.length} values; pass one value for each key`);
    }
    await this.#call({ op: "set", keys: this.#keys(keys) }, options, values);
  }

  /** Waits until the key exists. */
  async get(key: string, options?: WaitOptions, ...extra: never[]): Promise<Buffer> {
    checkNoMoreArguments("store.get", extra);
    return (await this.multiGet([key], options))[0]!;
  }

  /** Waits until all the keys exist. */
  async multiGet(keys: readonly string[], options?: WaitOptions, ...extra: never[]): Promise<Buffer[]> {
    checkNoMoreArguments("store.multiGet", extra);
    return (await this.#call({ op: "get", keys: this.#keys(keys), timeoutMs: this.#limit(options) }, options)).values;
  }

  /** Adds to a 64-bit counter that starts at 0, and returns the sum: a bigint if the amount is one. */
  add(key: string, amount: number, options?: WaitOptions): Promise<number>;
  add(key: string, amount: bigint, options?: WaitOptions): Promise<bigint>;
  async add(key: string, amount: number | bigint, options?: WaitOptions, ...extra: never[]): Promise<number | bigint> {
    checkNoMoreArguments("store.add", extra);
    if (typeof amount !== "bigint" && !Number.isSafeInteger(amount)) {
      throw new TypeError(`add needs a safe integer or a bigint, not ${amount}`);
    }
    const sum = (await this.#call({ op: "add", key: this.#key(key), amount: String(amount) }, options))
      .result as string;
    if (typeof amount === "bigint") return BigInt(sum);
    if (Number.isSafeInteger(Number(sum))) return Number(sum);
    throw new StoreError(
      `${JSON.stringify(key)} is now ${sum}, which a number cannot hold; pass the amount as a bigint`,
    );
  }

  /**
   * Stores `desired` if the key holds `expected`, where an empty `expected` also matches a missing key.
   * Returns what the key now holds, or `expected` if it is still missing.
   */
  async compareSet(
    key: string,
    expected: StoreValue,
    desired: StoreValue,
    options?: WaitOptions,
    ...extra: never[]
  ): Promise<Buffer> {
    checkNoMoreArguments("store.compareSet", extra);
    return (await this.#call({ op: "compareSet", key: this.#key(key) }, options, [expected, desired])).values[0]!;
  }

  async append(key: string, value: StoreValue, options?: WaitOptions, ...extra: never[]): Promise<void> {
    checkNoMoreArguments("store.append", extra);
    await this.#call({ op: "append", key: this.#key(key) }, options, [value]);
  }

  /** Whether all the keys exist now. A queue with items in it counts. */
  async check(keys: readonly string[], options?: WaitOptions, ...extra: never[]): Promise<boolean> {
    checkNoMoreArguments("store.check", extra);
    return (await this.#call({ op: "check", keys: this.#keys(keys) }, options)).result as boolean;
  }

  /** Waits until `check` would be true. */
  async wait(keys: readonly string[], options?: WaitOptions, ...extra: never[]): Promise<void> {
    checkNoMoreArguments("store.wait", extra);
    await this.#call({ op: "wait", keys: this.#keys(keys), timeoutMs: this.#limit(options) }, options);
  }

  /** Returns whether the key existed. */
  async delete(key: string, options?: WaitOptions, ...extra: never[]): Promise<boolean> {
    checkNoMoreArguments("store.delete", extra);
    return (await this.#call({ op: "delete", key: this.#key(key) }, options)).result as boolean;
  }

  /** Counts the job's whole store, whatever this view's prefix. */
  async numKeys(options?: WaitOptions, ...extra: never[]): Promise<number> {
    checkNoMoreArguments("store.numKeys", extra);
    return (await this.#call({ op: "numKeys" }, options)).result as number;
  }

  /** The keys in this view, without its prefix, in no particular order. */
  async listKeys(options?: WaitOptions, ...extra: never[]): Promise<string[]> {
    checkNoMoreArguments("store.listKeys", extra);
    return (await this.#call({ op: "listKeys", prefix: this.#prefix }, options)).result as string[];
  }

  async queuePush(key: string, value: StoreValue, options?: WaitOptions, ...extra: never[]): Promise<void> {
    checkNoMoreArguments("store.queuePush", extra);
    await this.#call({ op: "queuePush", key: this.#key(key) }, options, [value]);
  }

  /** Takes the oldest item, waiting for one unless `block` is false. */
  async queuePop(key: string, options?: PopOptions, ...extra: never[]): Promise<Buffer> {
    checkNoMoreArguments("store.queuePop", extra);
    const block = options?.block ?? true;
    const call: Command = { op: "queuePop", key: this.#key(key), block, timeoutMs: this.#limit(options) };
    return (await this.#call(call, options)).values[0]!;
  }

  async queueLength(key: string, options?: WaitOptions, ...extra: never[]): Promise<number> {
    checkNoMoreArguments("store.queueLength", extra);
    return (await this.#call({ op: "queueLength", key: this.#key(key) }, options)).result as number;
  }

  /** Waits until `count` callers have arrived at `key`. It never resets, so use each key once. */
  async barrier(key: string, count: number, options?: WaitOptions, ...extra: never[]): Promise<void> {
    checkNoMoreArguments("store.barrier", extra);
    await this.#call({ op: "barrier", key: this.#key(key), count, timeoutMs: this.#limit(options) }, options);
  }

  /** Closes the connection, for every view on it. Pending calls reject. */
  close(): Promise<void> {
    return this.#channel.close();
  }

  #key(key: string): string {
    if (typeof key !== "string") throw new TypeError(`a store key must be a string, not ${typeof key}`);
    return this.#prefix + key;
  }

  #keys(keys: readonly string[]): string[] {
    if (!Array.isArray(keys)) throw new TypeError(`pass the keys as an array, not a ${typeof keys}`);
    return keys.map((key) => this.#key(key));
  }

  #limit(options: WaitOptions | undefined): number {
    return Math.min(options?.timeoutMs ?? this.#timeoutMs, MAX_TIMER_MS);
  }

  #call(call: Command, options: WaitOptions | undefined, values: readonly StoreValue[] = []): Promise<Reply> {
    if (options !== undefined)
      checkOptionNames<PopOptions>(
        `store ${call.op}`,
        options,
        call.op === "queuePop" ? ["block", ...WAIT_OPTIONS] : WAIT_OPTIONS,
      );
    return this.#channel.call(call, values.map(bytesOf), { timeoutMs: this.#limit(options), signal: options?.signal });
  }
}
