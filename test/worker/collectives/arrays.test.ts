import { expect, test } from "vitest";
import { onEach, openGroups, WITHOUT_ADDON } from "../../support/ranks.js";
import { exitCodes, startRanks } from "./rank-processes.js";
import { describeTransports } from "./transports.js";

const counting = (length, from = 0) => Float32Array.from({ length }, (_, at) => from + at);
const isCounting = (values, from, stride = 1) => values.every((value, at) => value === from + stride * at);

describeTransports((envOf) => {
  test.each([[[0]], [[0, 0, 0]], [[0, 1, 1]]])("output is filled, in place too, on nodes %j", async (nodes) => {
    const size = nodes.length;
    const groups = await openGroups(size, (rank) => ({ ...envOf(rank), GROUP_RANK: String(nodes[rank]) }));
    await onEach(groups, async (group, rank) => {
      for (const [part, inPlace] of [0, 5, 70_001].flatMap((part) => [
        [part, false],
        [part, true],
      ])) {
        const whole = new Float32Array(part * size).fill(-1);
        const own = inPlace ? whole.subarray(rank * part, (rank + 1) * part) : new Float32Array(part);
        own.set(counting(part, rank * part));
        expect(await group.allGather(own, { output: whole })).toBe(whole);
        expect(isCounting(whole, 0)).toBe(true);
        expect(await group.reduceScatter(whole, { output: own })).toBe(own);
        expect(isCounting(own, size * rank * part, size)).toBe(true);
      }
    });
  });

  test("scatter can fill any slice of its own source", async () => {
    const groups = await openGroups(2, envOf);
    const length = 100_000;
    for (const [root, start] of [
      [0, 10],
      [0, length - 10],
      [1, length - 10],
      [1, 0],
    ]) {
      await onEach(groups, async (group, rank) => {
        const source = counting(2 * length);
        const values = source.subarray(start, start + length);
        await group.scatter(values, { source, root });
        expect(isCounting(values, rank * length), `root ${root}, from ${start}`).toBe(true);
      });
    }
  });

  test("one group's calls may share an array, and several may read one", async () => {
    const groups = await openGroups(2, envOf);
    await onEach(groups, async (group) => {
      const [values, received] = [counting(300_000), new Float32Array(300_000)];
      await Promise.all([group.allReduce(values), group.allReduce(values)]);
      const peer = 1 - group.rank;
      await Promise.all([group.send(values, peer), group.allGather(values), group.recv(received, peer)]);
      expect(isCounting(received, 0, 4)).toBe(true);
    });
  });

  test("an array that a pending call writes to is refused elsewhere, on every rank", async () => {
    const [first, second] = await openGroups(2, envOf);
    const values = new Float32Array(8);
    const waiting = second.barrier().catch((error) => error.message);
    first.recv(values.subarray(0, 5), 1).catch(() => {});
    await expect(first.send(values.subarray(4), 1)).rejects.toThrow("send was given an array that a pending recv");
    expect(await waiting).toContain("a pending recv is also using");
  });

  test("a resizable buffer works", async () => {
    await onEach(await openGroups(2, envOf), async (group) => {
      const values = new Float32Array(new ArrayBuffer(4000, { maxByteLength: 8000 }));
      values.set(counting(1000));
      await group.allReduce(values);
      expect(isCounting(values, 0, 2)).toBe(true);
    });
  });

  test.each([
    ["transferred", "", "structuredClone(buffer, { transfer: [buffer] })"],
    ["shrunk", ", { maxByteLength: 40 << 20 }", "buffer.resize(4096)"],
  ])("an array that is %s in mid-call is an error, not a crash", async (_, options, spoil) => {
    const ranks = await startRanks(
      2,
      (rank) => ({ ...envOf(rank), NODE_OPTIONS: "--expose-gc" }),
      `const buffer = new ArrayBuffer(40 << 20 ${options});
      if (group.rank === 1) await group.store.get("spoilt");
      const call = group.allReduce(new Float32Array(buffer)).catch(({ message }) => say({ message }));
      if (group.rank === 0) {
        ${spoil};
        for (let round = 0; round < 3; round++) await new Promise((done) => setImmediate(done, gc()));
        await group.store.set("spoilt", "");
      }
      await call;`,
    );
    expect(await exitCodes(ranks)).toEqual([0, 0]);
    expect(ranks[0].records).toEqual([{ message: expect.stringContaining("transferred or resized during allReduce") }]);
  });
});

test("an output that does not fit, or overlaps wrongly, is refused", async () => {
  const [group] = await openGroups(2);
  const whole = new Float32Array(8);
  await expect(group.allGather(new Float32Array(3), { output: whole })).rejects.toThrow("a Float32Array of 6 values");
  await expect(group.allGather(whole.subarray(4), { output: whole })).rejects.toThrow("must be part 0 of the longer");
  await expect(group.reduceScatter(whole, { output: whole.subarray(1, 5) })).rejects.toThrow("overlap");
  await expect(group.allReduce(whole, { output: whole })).rejects.toThrow("unknown allReduce option output");
  await expect(group.allReduce(whole, { timeout: 5 })).rejects.toThrow("did you mean timeoutMs?");
  await expect(group.send(whole, 1, {}, "tag")).rejects.toThrow("send takes no more arguments");
});

test("a transferred array is noticed without the addon, even by optimised code that has seen resizable ones", async () => {
  const groups = await openGroups(2, () => WITHOUT_ADDON);
  // V8 drops its optimised code at the first transfer in a process, so that comes first.
  const spare = new ArrayBuffer(1);
  structuredClone(spare, { transfer: [spare] });
  const arrayFor = (call) => new Int32Array(new ArrayBuffer(4, call % 2 ? { maxByteLength: 8 } : undefined));
  await onEach(groups, (group) => Promise.all(Array.from({ length: 4000 }, (_, at) => group.allReduce(arrayFor(at)))));
  const values = new Int32Array(400_000);
  const own = groups[0].allReduce(values);
  structuredClone(values.buffer, { transfer: [values.buffer] });
  const theirs = groups[1].allReduce(new Int32Array(400_000));
  await Promise.all([own, theirs].map((call) => expect(call).rejects.toThrow("transferred or resized")));
});
