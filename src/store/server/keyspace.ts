import Denque from "denque";
import { StoreError } from "../errors.js";
import { checkValueSize } from "../wire.js";
import { costOf, type Quota } from "./quota.js";

/** One job's keys and queues, with TCPStore's semantics. A call that throws changes nothing. */
export class Keyspace {
  readonly #values = new Map<string, Buffer>();
  readonly #queues = new Map<string, Denque<Buffer>>();
  readonly #watchers = new Map<string, Set<() => void>>();

  constructor(readonly quota: Quota) {}

  get size(): number {
    return this.#values.size;
  }

  get isEmpty(): boolean {
    return this.#values.size === 0 && this.#queues.size === 0;
  }

  get(key: string): Buffer | undefined {
    return this.#values.get(key);
  }

  has(key: string): boolean {
    return this.#values.has(key) || this.#queues.has(key);
  }

  list(prefix: string): string[] {
    return [...this.#values.keys()].filter((key) => key.startsWith(prefix)).map((key) => key.slice(prefix.length));
  }

  set(entries: Iterable<readonly [string, Buffer]>): void {
    const changes = new Map(entries);
    let growth = 0;
    for (const [key, value] of changes) growth += costOf(key, value.length) - this.#costOfValue(key);
    this.quota.take(growth);
    // Copied, or a small value would pin the whole frame that it came in.
    for (const [key, value] of changes) this.#values.set(key, copyOf(value));
    for (const key of changes.keys()) this.#notify(key);
  }

  /** The key's value as a counter: 0 if missing, undefined if it holds something else. */
  counter(key: string): bigint | undefined {
    const value = this.#values.get(key);
    if (value === undefined) return 0n;
    const text = value.toString("latin1", 0, 32);
    return /^[-+]?\d{1,19}$/.test(text) ? BigInt(text) : undefined;
  }

  add(key: string, amount: bigint): bigint {
    const current = this.counter(key);
    if (current === undefined)
      throw new StoreError(`cannot add to ${JSON.stringify(key)}: its value is not an integer`);
    const sum = current + amount;
    if (sum !== BigInt.asIntN(64, sum)) throw new StoreError(`adding to ${JSON.stringify(key)} would overflow 64 bits`);
    this.set([[key, Buffer.from(String(sum))]]);
    return sum;
  }

  compareSet(key: string, expected: Buffer, desired: Buffer): Buffer {
    const current = this.#values.get(key);
    if (current ? !current.equals(expected) : expected.length > 0) return current ?? expected;
    this.set([[key, desired]]);
    return desired;
  }

  append(key: string, suffix: Buffer): void {
    const current = this.#values.get(key) ?? Buffer.alloc(0);
    const length = current.length + suffix.length;
    checkValueSize(length, key);
    this.quota.take(costOf(key, length) - this.#costOfValue(key));
    // Room is left at the end, or each of many small appends would copy the whole value. Earlier readers' views end
    // before the new bytes, so they do not change.
    const hasRoom = this.#values.has(key) && length <= current.buffer.byteLength;
    const memory = hasRoom ? Buffer.from(current.buffer) : Buffer.allocUnsafeSlow(length + (length >> 3));
    if (!hasRoom) memory.set(current);
    memory.set(suffix, current.length);
    this.#values.set(key, memory.subarray(0, length));
    this.#notify(key);
  }

  delete(key: string): boolean {
    this.quota.take(-this.#costOfValue(key));
    return this.#values.delete(key);
  }

  enqueue(key: string, item: Buffer, end: "back" | "front"): void {
    this.quota.take(costOf(key, item.length));
    const queue = this.#queues.get(key) ?? new Denque<Buffer>();
    this.#queues.set(key, queue);
    if (end === "back") queue.push(copyOf(item));
    else queue.unshift(copyOf(item));
    this.#notify(key);
  }

  dequeue(key: string): Buffer | undefined {
    const queue = this.#queues.get(key);
    const item = queue?.shift();
    if (queue?.length === 0) this.#queues.delete(key);
    if (item) this.quota.take(-costOf(key, item.length));
    return item;
  }

  queueLength(key: string): number {
    return this.#queues.get(key)?.length ?? 0;
  }

  /** Removes the keys and queues whose names pass `isDoomed`. */
  sweep(isDoomed: (key: string) => boolean): void {
    for (const key of [...this.#values.keys()].filter(isDoomed)) this.delete(key);
    for (const key of [...this.#queues.keys()].filter(isDoomed)) while (this.dequeue(key));
  }

  /** Calls `watcher` after each write to `key`, oldest watcher first. Returns the way to stop. */
  watch(key: string, watcher: () => void): () => void {
    const watchers = this.#watchers.get(key) ?? new Set();
    this.#watchers.set(key, watchers.add(watcher));
    return () => {
      if (watchers.delete(watcher) && watchers.size === 0) this.#watchers.delete(key);
    };
  }

  #notify(key: string): void {
    const wasQueued = this.#queues.has(key);
    for (const watcher of this.#watchers.get(key) ?? []) {
      watcher();
      // One has taken the item, so the many others that may wait for this queue have nothing to see.
      if (wasQueued && !this.has(key)) break;
    }
  }

  #costOfValue(key: string): number {
    const value = this.#values.get(key);
    return value ? costOf(key, value.length) : 0;
  }
}

function copyOf(value: Buffer): Buffer {
  const copy = Buffer.allocUnsafeSlow(value.length);
  copy.set(value);
  return copy;
}
