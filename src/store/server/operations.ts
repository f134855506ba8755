import { listOf } from "../../common/wording.js";
import type { Command, Reply } from "../wire.js";
import type { Keyspace } from "./keyspace.js";

export type Answer = Partial<Omit<Reply, "id">>;

/** A call that may have to wait. */
export interface Wait {
  timeoutMs: number;
  keys: readonly string[];
  /** The answer, or the key whose next write could bring one. */
  attempt(): Answer | string;
  describe(): string;
}

function waitForKeys(keys: string[], timeoutMs: number, exists: (key: string) => boolean, answer: () => Answer): Wait {
  // Resuming from the last missing key keeps a wait for N keys linear when they arrive one by one.
  let next = 0;
  return {
    timeoutMs,
    keys,
    attempt() {
      while (next < keys.length && exists(keys[next]!)) next++;
      if (next === keys.length) next = keys.findIndex((key) => !exists(key));
      return next === -1 ? answer() : keys[next]!;
    },
    describe() {
      const missing = keys.filter((key) => !exists(key));
      return `the store ${missing.length === 1 ? "key" : "keys"} ${listOf(missing.map((key) => JSON.stringify(key)))}`;
    },
  };
}

function pop(keyspace: Keyspace, key: string, block: boolean, timeoutMs: number): Wait {
  const queue = `the queue ${JSON.stringify(key)}`;
  return {
    timeoutMs,
    keys: [key],
    attempt() {
      const item = keyspace.dequeue(key);
      if (item) return { values: [item] };
      return block ? key : { error: { kind: "empty", message: `${queue} is empty` } };
    },
    describe: () => `an item in ${queue}`,
  };
}

function arriveAtBarrier(keyspace: Keyspace, key: string, count: number, timeoutMs: number): Wait {
  keyspace.add(key, 1n);
  const arrived = (): bigint => keyspace.counter(key) ?? 0n;
  return {
    timeoutMs,
    keys: [key],
    attempt: () => (arrived() >= count ? {} : key),
    describe: () => `the barrier ${JSON.stringify(key)}: ${arrived()} of ${count} arrived`,
  };
}

/** Carries out one call. The decoder has already checked that `values` has the right length. */
export function perform(keyspace: Keyspace, call: Exclude<Command, { op: "cancel" }>, values: Buffer[]): Answer | Wait {
  switch (call.op) {
    case "set":
      keyspace.set(call.keys.map((key, index) => [key, values[index]!]));
      return {};
    case "get": {
      const read = (): Answer => ({ values: call.keys.map((key) => keyspace.get(key)!) });
      return waitForKeys(call.keys, call.timeoutMs, (key) => keyspace.get(key) !== undefined, read);
    }
    case "wait":
      return waitForKeys(call.keys, call.timeoutMs, keyspace.has.bind(keyspace), () => ({}));
    case "check":
      return { result: call.keys.every((key) => keyspace.has(key)) };
    case "add":
      return { result: String(keyspace.add(call.key, BigInt(call.amount))) };
    case "compareSet":
      return { values: [keyspace.compareSet(call.key, values[0]!, values[1]!)] };
    case "append":
      keyspace.append(call.key, values[0]!);
      return {};
    case "delete":
      return { result: keyspace.delete(call.key) };
    case "numKeys":
      return { result: keyspace.size };
    case "listKeys":
      return { result: keyspace.list(call.prefix) };
    case "queuePush":
    case "queueRestore":
      keyspace.enqueue(call.key, values[0]!, call.op === "queuePush" ? "back" : "front");
      return {};
    case "queuePop":
      return pop(keyspace, call.key, call.block, call.timeoutMs);
    case "queueLength":
      return { result: keyspace.queueLength(call.key) };
    case "barrier":
      return arriveAtBarrier(keyspace, call.key, call.count, call.timeoutMs);
  }
}
