import { writeFileSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { describe, expect, test } from "vitest";
import { Loader, Sampler, streamFiles } from "../../../src/train/index.js";
import { scratchFolder } from "../../support/scratch.js";

const group = { rank: 0, worldSize: 1 };
const inOrder = (size) => new Sampler({ size, batchSize: 1, shuffle: false, group });

async function collect(loader, onBatch = () => {}) {
  const batches = [];
  for await (const batch of loader) onBatch(batches.push(batch));
  return batches;
}

describe("Loader", () => {
  test("loads ahead, but counts only what the loop has been given", async () => {
    const sampler = inOrder(5);
    let started = 0;
    const progress = [];
    await collect(new Loader(sampler, async () => started++, { prefetch: 2 }), () =>
      progress.push([sampler.consumed, started]),
    );
    expect(progress).toEqual([
      [1, 3],
      [2, 4],
      [3, 5],
      [4, 5],
      [5, 5],
    ]);
    expect(sampler.epoch).toBe(1);
  });

  test("drops what it loaded ahead when the sampler is rolled back or resized", async () => {
    const sampler = inOrder(8);
    const start = sampler.stateDict();
    const batches = await collect(new Loader(sampler, ([index]) => index), (count) => {
      if (count === 2) sampler.loadStateDict(start);
      if (count === 4) sampler.setGroup({ rank: 1, worldSize: 2 });
    });
    expect(batches).toEqual([0, 1, 0, 1, 3, 5, 7]);
  });

  test("raises a failure at its own batch, leaves that batch unconsumed, and aborts the rest", async () => {
    const sampler = inOrder(9);
    let lastSignal: AbortSignal;
    const loader = new Loader(sampler, ([index], { signal }) => {
      lastSignal = signal;
      if (index >= 2) throw new Error(`sample ${index} is bad`);
    });
    await expect(collect(loader)).rejects.toThrow("sample 2 is bad");
    expect([sampler.consumed, lastSignal.aborted]).toEqual([2, true]);
  });

  test("names the batch that never comes", async () => {
    const loader = new Loader(inOrder(3), () => new Promise(() => {}), { timeoutMs: 20 });
    await expect(collect(loader)).rejects.toThrow(/timed out .* batch at sample 0 of epoch 0/);
  });
});

describe("streamFiles", () => {
  const size = [7, 0, 12, 1, 9];

  function stream(sampler, onRead = () => {}) {
    const folder = scratchFolder();
    let next = 0;
    const files = size.map((length, file) => {
      writeFileSync(join(folder, `${file}.json`), JSON.stringify(Array.from({ length }, () => next++)));
      return join(folder, `${file}.json`);
    });
    async function read(file) {
      const samples = JSON.parse(await readFile(file, "utf8"));
      onRead(basename(file), samples);
      return samples;
    }
    return streamFiles(sampler, { files, read, collate: (samples) => samples, prefetch: 4 });
  }

  test("gives the sampler's samples, reads each file once, and lets go of the one before", async () => {
    setFlagsFromString("--expose-gc");
    const collectGarbage = runInNewContext("gc");
    const options = { size, batchSize: 3, seed: 5, group };
    const reads = [];
    const stillHeld = [];
    const loader = stream(new Sampler(options), (name, samples) => {
      collectGarbage();
      stillHeld.push(...reads.filter(({ samples }) => samples.deref()));
      reads.push({ name, samples: new WeakRef(samples) });
    });
    expect(await collect(loader)).toEqual([...new Sampler(options)]);
    expect(reads.map(({ name }) => name).sort()).toEqual(["0.json", "2.json", "3.json", "4.json"]);
    expect(stillHeld).toEqual([]);
  });

  test("resumes without reading the files that are behind it", async () => {
    const sampler = inOrder(size);
    for (const [index] of sampler) if (index === 19) break;
    const reads = [];
    expect(await collect(stream(sampler, (name) => reads.push(name)))).toHaveLength(9);
    expect(reads).toEqual(["4.json"]);
  });

  test("names a file that does not hold what the sampler was told", async () => {
    await expect(collect(stream(inOrder(size.with(2, 13))))).rejects.toThrow(
      /2\.json: it holds 12 samples, but .* told 13/,
    );
    expect(() => stream(inOrder(29))).toThrow(/got 5 files, but the sampler knows of 1/);
  });
});
