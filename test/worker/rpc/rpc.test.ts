import { expect, test } from "vitest";
import { deferred } from "../../../src/common/deadline.js";
import { initRpc, PeerError, RemoteError, TimeoutError } from "../../../src/worker/index.js";
import { onEach, openGroups } from "../../support/ranks.js";
import { exitCodes, startRanks } from "../collectives/rank-processes.js";

async function open(worldSize, functionsOf) {
  const groups = await openGroups(worldSize);
  return { groups, rpcs: await onEach(groups, (group) => initRpc(group, functionsOf(group.rank))) };
}

const never = () => new Promise(() => {});

test("every rank can call every rank, itself too, with typed arrays of any size", async () => {
  const { rpcs } = await open(3, (rank) => ({
    add: async (values, more) => values.map((value) => value + more + rank),
  }));
  await onEach(rpcs, async (rpc) => {
    for (const length of [0, 3, 700_001]) {
      const values = new Float32Array(length).fill(1);
      const results = await Promise.all([0, 1, 2].map((rank) => rpc.call(rank, "add", [values, 10])));
      for (const [rank, result] of results.entries()) {
        expect(result).toBeInstanceOf(Float32Array);
        expect([result.length, result.every((value) => value === 11 + rank)]).toEqual([length, true]);
      }
    }
    await rpc.close();
    await expect(rpc.call(0, "add")).rejects.toThrow("remote calls are closed");
  });
});

test("calls start in order, with their arguments as they were, and a rank that waits in close() still serves and calls", async () => {
  const seen = [];
  const { rpcs } = await open(3, (rank) => ({
    note: (values) => seen.push(values[0]),
    relay: (values) => rpcs[rank].call(2, "note", [values]),
  }));
  const closing = [rpcs[1].close(), rpcs[2].close()];
  const values = new Int32Array(1);
  const calls = [1, 2, 3, 4].map((value) => rpcs[0].call(1, "relay", [values.fill(value)]));
  await Promise.all([rpcs[0].close(), ...closing]);
  expect(await Promise.all(calls)).toEqual([1, 2, 3, 4]);
  expect(seen).toEqual([1, 2, 3, 4]);
});

test("a subgroup's calls use its own numbering", async () => {
  const groups = await openGroups(3);
  const members = (await onEach(groups, (group) => group.subgroup([2, 0]))).filter(Boolean);
  const rpcs = await onEach(members, (group, at) => initRpc(group, { jobRank: () => 2 * at }));
  expect(await onEach(rpcs, (rpc) => rpc.call(0, "jobRank"))).toEqual([2, 2]);
  await onEach(rpcs, (rpc) => rpc.close());
});

test("an error comes back with the stacks of both ranks", async () => {
  const { rpcs } = await open(2, () => ({
    divide: function divideOnTheCallee() {
      throw new RangeError("no zero");
    },
  }));
  async function askFromTheCaller() {
    await rpcs[0].call(1, "divide");
  }
  const error = await askFromTheCaller().catch((thrown) => thrown);
  expect(error).toBeInstanceOf(RemoteError);
  expect([error.rank, error.cause.name]).toEqual([1, "RangeError"]);
  expect(error.stack).toMatch(/divide failed on rank 1 \(.*\): no zero\n.*divideOnTheCallee.*askFromTheCaller/s);
});

test("mistakes, timeouts and signals reject only their own call", async () => {
  const { groups, rpcs } = await open(2, () => ({ echo: (value) => value, leak: () => never, never }));
  const [rpc] = rpcs;
  await expect(rpc.call(1, "ecko")).rejects.toThrow("offers echo, leak, never; did you mean echo?");
  await expect(rpc.call(1, "constructor", ["return 1"])).rejects.toThrow("no such function");
  await expect(rpc.call(1, () => 1)).rejects.toThrow("no code travels");
  await expect(rpc.call(1, "echo", [() => 1])).rejects.toThrow("the arguments for echo cannot be sent");
  await expect(rpc.call(1, "leak")).rejects.toThrow("the result of leak cannot be sent");
  await expect(rpc.call(1, "echo", 1)).rejects.toThrow("go in an array");
  await expect(rpc.call(2, "echo")).rejects.toThrow("from 0 to 1, not 2");
  await expect(rpc.call(1, "echo", [], { timeout: 1 })).rejects.toThrow("did you mean timeoutMs?");
  await expect(rpc.call(1, "never", [], { timeoutMs: 20 })).rejects.toThrow(/waiting for rank 1 .* to answer never/);
  const controller = new AbortController();
  const aborted = rpc.call(1, "never", [], { signal: controller.signal });
  controller.abort(new Error("enough"));
  await expect(aborted).rejects.toThrow("enough");
  expect(await rpc.call(1, "echo", [7n])).toBe(7n);
  await expect(initRpc(groups[0], { size: 3 })).rejects.toThrow("size is not one");
});

test("close() names the ranks that never got there, or that left", async () => {
  const { groups, rpcs } = await open(3, () => ({}));
  const error = await rpcs[0].close({ timeoutMs: 50 }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(TimeoutError);
  expect(error.message).toMatch(/rank 1 \(.*\) and rank 2 \(.*\) did not call rpc.close/);
  const closing = rpcs[1].close().catch((thrown) => thrown);
  await groups[2].close();
  expect(await closing).toBeInstanceOf(PeerError);
  await expect(rpcs[2].call(0, "any")).rejects.toThrow("closed");
});

test.each(['process.kill(process.pid, "SIGKILL")', "process.exit(0)"])(
  "a rank that ends by %s is named",
  async (end) => {
    const ranks = await startRanks(
      2,
      undefined,
      `const rpc = await initRpc(group, { end: () => ${end} });
    if (group.rank === 1) await rpc.close();
    for (let again = 0; again < 2; again++) await rpc.call(1, "end").catch(({ name, rank }) => say({ name, rank }));`,
    );
    await exitCodes(ranks);
    expect(ranks[0].records).toEqual(Array(2).fill({ name: "PeerError", rank: 1 }));
  },
);

test("close() names a rank that closed only its subgroup", async () => {
  const groups = await openGroups(2);
  const pair = await onEach(groups, (group) => group.subgroup([0, 1]));
  const rpcs = await onEach(pair, (group) => initRpc(group));
  await pair[1].close();
  await expect(rpcs[0].close()).rejects.toThrow(/^rank 1 .* closed the subgroup before it called rpc.close/);
});

test("close() keeps to its timeout and its signal while this rank's own calls are unanswered", async () => {
  const { rpcs } = await open(2, () => ({ never }));
  const calls = Promise.allSettled(rpcs.map((rpc, rank) => rpc.call(1 - rank, "never")));
  await Promise.all([
    expect(rpcs[0].close({ timeoutMs: 20 })).rejects.toThrow("waiting for the answers to this rank's remote calls"),
    expect(rpcs[1].close({ signal: AbortSignal.abort(new Error("enough")) })).rejects.toThrow("enough"),
  ]);
  expect((await calls).map(({ status }) => status)).toEqual(["rejected", "rejected"]);
});

test("no function runs before its own rank's initRpc has resolved", async () => {
  const [early, late] = await openGroups(2);
  const lateBarrier = deferred();
  const barrier = late.barrier.bind(late);
  late.barrier = () => barrier().then(() => lateBarrier.promise);
  let isOpen = false;
  const opening = initRpc(late, { isOpen: () => isOpen }).then(() => (isOpen = true));
  const answer = (await initRpc(early)).call(1, "isOpen");
  // Each is a round trip, and together they take longer than the call would.
  for (let trip = 0; trip < 20; trip++) await early.store.set("key", "");
  lateBarrier.resolve();
  await opening;
  expect(await answer).toBe(true);
});

test("what cannot be read back, and a throw of anything at all, reject only their own call", async () => {
  const unreadable = new WebAssembly.Module(Uint8Array.of(0, 97, 115, 109, 1, 0, 0, 0));
  const { rpcs } = await open(2, () => ({
    echo: (value) => value,
    unreadable: () => unreadable,
    bare: () => Promise.reject(Object.assign(Object.create(null), { code: 5 })),
    odd: () => Promise.reject(Object.assign(new Error("odd"), { name: Symbol(), stack: 7 })),
  }));
  const [rpc] = rpcs;
  await expect(rpc.call(1, "echo", [unreadable])).rejects.toThrow(/arguments (for echo )?cannot be/);
  await expect(rpc.call(1, "unreadable")).rejects.toThrow("the result of unreadable cannot be");
  await expect(rpc.call(1, "bare")).rejects.toThrow("code: 5");
  await expect(rpc.call(1, "odd")).rejects.toThrow(/^odd failed on rank 1 .*: odd$/);
  expect(await rpc.call(1, "echo", [7])).toBe(7);
});
