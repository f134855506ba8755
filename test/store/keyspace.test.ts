import { expect, test } from "vitest";
import { Keyspace } from "../../src/store/server/keyspace.js";
import { Quota } from "../../src/store/server/quota.js";

const byte = (value) => Buffer.of(value);

test("a queue of 300,000 items keeps its order, and sweeping it gives all its quota back", () => {
  const quota = new Quota(2 ** 26);
  const keyspace = new Keyspace(quota);
  for (let item = 0; item < 300_000; item++) keyspace.enqueue("work", byte(item % 256), "back");
  keyspace.enqueue("work", byte(99), "front");
  expect([1, 2, 3].map(() => keyspace.dequeue("work")[0])).toEqual([99, 0, 1]);
  keyspace.sweep(() => true);
  expect(keyspace.isEmpty).toBe(true);
  expect(() => quota.take(2 ** 26)).not.toThrow();
});

test("an item wakes one of the many who wait for a queue", () => {
  const keyspace = new Keyspace(new Quota(2 ** 20));
  let woken = 0;
  for (let waiter = 0; waiter < 100; waiter++) {
    const stop = keyspace.watch("work", () => {
      woken++;
      if (keyspace.dequeue("work")) stop();
    });
  }
  for (let item = 0; item < 100; item++) keyspace.enqueue("work", byte(item), "back");
  expect([woken, keyspace.queueLength("work")]).toEqual([100, 0]);
});

test("appends seldom copy the value, and never change what was read before", () => {
  const keyspace = new Keyspace(new Quota(2 ** 20));
  const versions = Array.from({ length: 5000 }, (_, at) => {
    keyspace.append("log", byte(at % 256));
    return keyspace.get("log");
  });
  expect(new Set(versions.map(({ buffer }) => buffer)).size).toBeLessThan(100);
  expect(versions.every((value, at) => value.length === at + 1 && value[at] === at % 256 && value[0] === 0)).toBe(true);
});
