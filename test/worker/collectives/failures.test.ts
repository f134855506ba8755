import { expect, test } from "vitest";
import { PeerError, TimeoutError } from "../../../src/worker/index.js";
import { onEach, openGroups } from "../../support/ranks.js";
import { describeTransports } from "./transports.js";

const failureOf = (call) =>
  call.then(
    () => expect.unreachable("the call should have rejected"),
    (error) => error,
  );
const floats = (length) => new Float32Array(length);

const MISMATCHES = [
  [
    "length",
    (g) => g.allReduce(floats(1024)),
    (g) => g.allReduce(floats(1000)),
    ["1024 float32", "1000 float32", "same length"],
  ],
  ["algorithm", (g) => g.allReduce(floats(1)), (g) => g.allReduce(floats(999_999)), ["1 float32", "999999 float32"]],
  ["type", (g) => g.allReduce(floats(8)), (g) => g.allReduce(new Int32Array(8)), ["8 float32", "8 int32", "same type"]],
  ["op", (g) => g.allReduce(floats(8)), (g) => g.allReduce(floats(8), { op: "max" }), ["op sum", "op max"]],
  ["root", (g) => g.broadcast(floats(8)), (g) => g.broadcast(floats(8), { root: 3 }), ["root 0", "root 3"]],
  ["operation", (g) => g.broadcast(floats(8)), (g) => g.barrier(), ["broadcast with 8", "barrier", "same order"]],
  ["splitting", (g) => g.allToAll(floats(5)), (g) => g.allToAll(floats(6)), ["5 float32", "6 float32"]],
];

describeTransports((envOf) => {
  test.each(MISMATCHES)("ranks that differ in %s all reject, showing both calls", async (_, usual, odd, phrases) => {
    const groups = await openGroups(5, envOf);
    await onEach(groups, (group) => group.barrier());
    for (const error of await onEach(groups, (group) => failureOf((group.rank === 3 ? odd : usual)(group)))) {
      expect(error).not.toBeInstanceOf(PeerError);
      for (const phrase of [...phrases, "rank 3 (", `pid ${process.pid}`, "(call 2)"])
        expect(error.message).toContain(phrase);
    }
  });

  test("a recv of the wrong length shows both calls", async () => {
    const [sender, receiver] = await openGroups(2, envOf);
    void sender.send(floats(4), 1);
    await expect(receiver.recv(floats(5), 0)).rejects.toThrow(/recv with 5 float32 .* send with 4 float32/);
    await expect(sender.barrier()).rejects.toThrow(/recv with 5 float32 .* send with 4 float32/);
  });

  test("a timeout names the ranks that did not arrive, on every rank", async () => {
    const groups = await openGroups(6, envOf);
    const present = groups.filter(({ rank }) => rank !== 2 && rank !== 5);
    const options = (rank) => (rank === 0 ? { timeoutMs: 50 } : {});
    const errors = await onEach(present, (group) => failureOf(group.allReduce(floats(8), options(group.rank))));
    for (const error of [...errors, await failureOf(groups[5].barrier())]) {
      expect(error).toBeInstanceOf(TimeoutError);
      expect(error.message).toMatch(/timed out after 0.05 s: rank 2 \([^)]*\) and rank 5 \([^)]*\) did not arrive/);
    }
  });

  test("abort rejects pending and later calls of every kind, in subgroups too", async () => {
    const groups = await openGroups(3, envOf);
    const pair = await onEach(groups, (group) => group.subgroup([0, 1]));
    const reason = new Error("out of data");
    const own = [groups[0].barrier(), pair[0].barrier(), groups[0].recv(floats(1), 2), groups[0].allGatherObject(1)];
    groups[0].abort(reason);
    for (const call of [...own, groups[0].barrier(), pair[0].barrier()]) expect(await failureOf(call)).toBe(reason);
  });

  test("a signal aborts its call, and even distant ranks hear who did it and why", async () => {
    const groups = await openGroups(9, envOf);
    const controller = new AbortController();
    const own = failureOf(groups[0].barrier({ signal: controller.signal }));
    const others = groups.slice(2).map((group) => failureOf(group.barrier()));
    controller.abort(new Error("out of data"));
    expect(await own).toBe(controller.signal.reason);
    for (const error of await Promise.all(others)) {
      expect(error).toBeInstanceOf(PeerError);
      expect(error).toMatchObject({ name: "PeerError", rank: 0, pid: process.pid });
      expect(error.message).toMatch(/^rank 0 \(.+, pid \d+\) aborted the group: out of data$/);
    }
  });

  test("nothing writes to an array once its call has rejected", async () => {
    const [first, second] = await openGroups(2, envOf);
    const [values, theirs] = [floats(16_000_000), floats(16_000_000).fill(1)];
    const calls = [first.allReduce(values), second.allReduce(theirs), second.barrier()];
    while (values[0] === 0) await new Promise(setImmediate);
    first.abort();
    values.fill(-1);
    await Promise.allSettled(calls);
    expect(values.findIndex((value) => value !== -1)).toBe(-1);
  });

  test("a rank that closes early is named, whether the others' call came before or after", async () => {
    const groups = await openGroups(3, envOf);
    const before = failureOf(groups[0].barrier());
    await groups[1].close();
    for (const error of [await before, await failureOf(groups[2].barrier())]) {
      expect(error).toBeInstanceOf(PeerError);
      expect(error.message).toMatch(/^rank 1 .* closed the group before .*barrier \(call 1\)/);
    }
  });

  test("ranks go on in a subgroup after the others have left", async () => {
    const groups = await openGroups(4, envOf);
    const pair = (await onEach(groups, (group) => group.subgroup([0, 2]))).filter(Boolean);
    await onEach([groups[1], groups[3]], (group) => group.close());
    const received = floats(1);
    await Promise.all([
      pair[0].send(Float32Array.of(7), 1),
      pair[1].recv(received, 0),
      onEach(pair, (g) => g.barrier()),
    ]);
    expect(received[0]).toBe(7);
    await expect(groups[0].recv(received, 1)).rejects.toThrow(/^rank 1 .* closed the group/);
  });
});

test("a scatter whose root passes a wrong source fails on every rank", async () => {
  const groups = await openGroups(2);
  for (const error of await onEach(groups, (group) => failureOf(group.scatter(floats(2), { source: floats(3) })))) {
    expect(error.message).toContain("a Float32Array of 4 values, not a Float32Array of 3");
  }
});

test.each([
  ["timeout", () => ({ timeoutMs: 20 }), /timed out after 0.02 s: rank 1 .* did not arrive/],
  ["signal", () => ({ signal: AbortSignal.timeout(20) }), /aborted due to timeout/],
  ["aborted signal", () => ({ signal: AbortSignal.abort(new Error("enough")) }), /enough/],
])("a call that waits behind a call on objects keeps to its %s", async (_, options, message) => {
  const [group] = await openGroups(2);
  const first = failureOf(group.allGatherObject("never answered"));
  await expect(group.allReduce(floats(1), options())).rejects.toThrow(message);
  expect((await first).message).toMatch(message);
});
