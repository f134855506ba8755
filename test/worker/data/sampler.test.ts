import fc from "fast-check";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { Sampler } from "../../../src/train/index.js";

const alone = { rank: 0, worldSize: 1 };
const range = (count) => Array.from({ length: count }, (_, i) => i);
const sorted = (indices) => indices.toSorted((a, b) => a - b);
const ranksOf = (worldSize, options) =>
  range(worldSize).map((rank) => new Sampler({ ...options, group: { rank, worldSize } }));

function take(sampler, steps) {
  const batches = [];
  for (const batch of sampler) if (batches.push(batch) === steps) break;
  return batches;
}

describe("Sampler", () => {
  test("deals in PyTorch's order, without its padding", () => {
    const batches = ranksOf(3, { size: 5, batchSize: 1, shuffle: false }).map((sampler) => [...sampler]);
    expect(batches).toEqual([
      [[0], [3]],
      [[1], [4]],
      [[2], []],
    ]);
  });

  test("reshuffles by itself, in an order that saved states can rely on", () => {
    const sampler = new Sampler({ size: 10, batchSize: 10, seed: 7, group: alone });
    expect([...sampler, ...sampler].map((batch) => batch.join(""))).toMatchInlineSnapshot(`
      [
        "2416759803",
        "5718402963",
      ]
    `);
    expect(sampler.epoch).toBe(2);
  });

  test("puts every sample in every position about equally often", () => {
    const sampler = new Sampler({ size: 4, batchSize: 4, group: alone });
    const counts = new Array(16).fill(0);
    while (sampler.epoch < 4000)
      for (const batch of sampler) for (const [at, i] of batch.entries()) counts[4 * at + i]++;
    expect(Math.max(...counts.map((count) => Math.abs(count - 1000)))).toBeLessThan(110);
  });

  test("covers every sample exactly once, however the job is resized", () => {
    const count = fc.integer({ min: 1, max: 9 });
    const size = fc.oneof(
      fc.integer({ min: 1, max: 300 }),
      fc.array(fc.nat(40)).map((sizes) => [...sizes, 1]),
    );
    const batch = fc.oneof(fc.record({ batchSize: count }), fc.record({ globalBatchSize: count }));
    const phases = fc.array(fc.record({ worldSize: count, steps: count }), { minLength: 1, maxLength: 4 });
    const property = fc.property(size, batch, phases, (size, batch, phases) => {
      let saved = new Sampler({ size, ...batch }).stateDict();
      const seen = [];
      for (let phase = 0; saved.values.epoch === 0; phase++) {
        const { worldSize, steps } = phases[phase % phases.length];
        const ranks = ranksOf(worldSize, { size, ...batch });
        for (const sampler of ranks) sampler.loadStateDict(saved);
        const batches = ranks.map((sampler) => take(sampler, steps));
        expect(new Set(batches.map(({ length }) => length)).size).toBe(1);
        expect(new Set(ranks.map((sampler) => JSON.stringify(sampler.stateDict()))).size).toBe(1);
        saved = ranks[0].stateDict();
        seen.push(...batches.flat(2));
      }
      expect(sorted(seen)).toEqual(range([size].flat().reduce((a, b) => a + b)));
    });
    fc.assert(property, { seed: 1, numRuns: 150 });
  });

  test("a fixed global batch holds the same samples at any world size", () => {
    const stepsAt = (worldSize) => {
      const ranks = ranksOf(worldSize, { size: 50, globalBatchSize: 7 }).map((sampler) => [...sampler]);
      return range(8).map((step) => sorted(ranks.flatMap((batches) => batches[step])));
    };
    expect(stepsAt(3)).toEqual(stepsAt(1));
  });

  test("a state saved after a step resumes with the next one, even under another seed", () => {
    const options = { size: 10, batchSize: 4, group: alone };
    const first = new Sampler({ ...options, seed: 3 });
    const steps = [];
    while (first.epoch < 2) for (const batch of first) steps.push({ batch, saved: first.stateDict() });
    for (const [i, { saved }] of steps.entries()) {
      const resumed = new Sampler(options);
      resumed.loadStateDict(saved);
      const rest = [];
      while (resumed.epoch < 2) rest.push(...resumed);
      expect(rest).toEqual(steps.slice(i + 1).map(({ batch }) => batch));
    }
  });

  test.each([1, 2, 3, 7, 16])(
    "evaluation counts every sample once on %i ranks, even after a broken pass",
    (worldSize) => {
      const ranks = ranksOf(worldSize, { size: 11, batchSize: 2, mode: "eval" });
      for (const sampler of ranks) take(sampler, 1);
      expect(sorted(ranks.flatMap((sampler) => [...sampler].flat()))).toEqual(range(11));
    },
  );

  test("dropLast leaves only full steps", () => {
    const [sampler] = ranksOf(2, { size: 11, batchSize: 2, dropLast: true });
    expect([...sampler].map(({ length }) => length)).toEqual([2, 2]);
    expect(sampler.stepsPerEpoch).toBe(2);
  });

  test.each([
    [{ size: 0, batchSize: 1 }, /size must be a whole number from 1/],
    [{ size: [0, 0], batchSize: 1 }, /hold no samples/],
    [{ size: 5, batchSize: Number.NaN }, /batchSize must be .* but is NaN/],
    [{ size: 5, batchSize: "2" }, /but is '2'/],
    [{ size: 5, batchSize: 1, drop_last: true }, /unknown Sampler option drop_last; choose from .*dropLast/],
    [{ size: 5 }, /exactly one of batchSize/],
    [{ size: 5, batchSize: 1, mode: "eval", dropLast: true }, /counts every sample/],
    [{ size: 5, batchSize: 1, group: { rank: 2, worldSize: 2 } }, /rank must be a whole number from 0 to 1/],
    [{ size: 5, batchSize: 6, dropLast: true, group: alone }, /leaves no step/],
  ])("refuses %j", (options, message) => {
    expect(() => [...new Sampler(options)]).toThrow(message);
  });

  test("needs no group in a lone process, but does among several ranks", () => {
    onTestFinished(() => vi.unstubAllEnvs());
    const batches = () => [...new Sampler({ size: 3, batchSize: 2, shuffle: false })];
    expect(batches()).toEqual([[0, 1], [2]]);
    vi.stubEnv("WORLD_SIZE", "2");
    expect(batches).toThrow(/has no group/);
  });

  test("refuses the state of another data set", () => {
    const saved = new Sampler({ size: 6, batchSize: 1 }).stateDict();
    expect(() => new Sampler({ size: 7, batchSize: 1 }).loadStateDict(saved)).toThrow(
      /had 6 samples, but this one has 7/,
    );
    expect(() => new Sampler({ size: [3, 3], batchSize: 1 }).loadStateDict(saved)).toThrow(/other files/);
  });
});
