import { execFileSync } from "node:child_process";
import { chmodSync, readdirSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, onTestFinished, test } from "vitest";
import {
  Checkpoints,
  DynamicLossScaler,
  loadCheckpoint,
  powerSgdHook,
  Random,
  Sampler,
} from "../../../src/train/index.js";
import { describeWith } from "../../support/peers.js";
import { onRanks } from "../../support/rank-groups.js";
import { scratchFolder } from "../../support/scratch.js";
import { until } from "../../support/until.js";
import { Weights } from "../../support/weights.js";
import { fixture, warnings } from "./support.js";

const stepsIn = (folder) =>
  readdirSync(folder).map((name) => Number(/^step-(\d+)\.safetensors$/.exec(name)?.[1]) || name);

/** Each save comes from a new Checkpoints, as after a restart. */
async function saveSteps(folder, options, steps, scores = []) {
  const paths = [];
  for (const [i, step] of steps.entries()) {
    paths.push((await new Checkpoints(folder, options).save({ at: step }, { step, score: scores[i] })).path);
  }
  return paths;
}

describe("keeping", () => {
  test("the last N, and other people's files", async () => {
    const folder = scratchFolder();
    writeFileSync(join(folder, "notes.txt"), "");
    await saveSteps(folder, { keepLast: 2 }, [1, 2, 9, 10]);
    expect(stepsIn(folder)).toEqual(["notes.txt", 9, 10]);
  });

  test.each([
    ["lowest", [2, 4, 6], 2],
    ["highest", [1, 5, 6], 1],
  ])("the %s K, and the latest to resume from", async (best, kept, bestStep) => {
    const folder = scratchFolder();
    await saveSteps(folder, { keepBest: 2, best }, [1, 2, 3, 4, 5, 6], [0.9, 0.1, Number.NaN, 0.2, 0.5]);
    expect(stepsIn(folder)).toEqual(kept);
    const state = { at: 0 };
    await new Checkpoints(folder, { best }).restore(state, { from: "best" });
    expect(state.at).toBe(bestStep);
  });

  test("everything, with saves that overlap", async () => {
    const folder = join(scratchFolder(), "not", "yet there");
    const checkpoints = new Checkpoints(folder, { keepLast: Number.POSITIVE_INFINITY });
    expect(await checkpoints.restore({})).toBeUndefined();
    await Promise.all([1, 2, 3, 4].map((step) => checkpoints.save({}, { step })));
    expect(stepsIn(folder)).toEqual([1, 2, 3, 4]);
    expect(await checkpoints.restore({}, { from: 2 })).toMatchObject({ step: 2 });
    await expect(checkpoints.restore({}, { from: 7 })).rejects.toThrow(/of step 7; its steps are: 4, 3, 2, 1/);
  });

  test.each([
    ["a float32 weight", (value) => ({ weights: Float32Array.of(1, value) }), Number.NaN],
    ["a float64 weight", (value) => ({ weights: Float64Array.of(1, value) }), Number.NEGATIVE_INFINITY],
    ["a number", (value) => ({ fit: { weights: [1, value] } }), Number.NaN],
    [
      "a state that was never all finite",
      (value) => ({ best: Number.POSITIVE_INFINITY, mask: Float32Array.of(-1 / 0), weights: Float32Array.of(value) }),
      Number.NaN,
    ],
  ])("the last from before %s went bad, through restarts, until all is well again", async (_, stateWith, bad) => {
    const [folder, warned] = [scratchFolder(), warnings()];
    const save = async (step, value) => {
      // A changed file is read again, as it is by a new process.
      for (const name of readdirSync(folder)) chmodSync(join(folder, name), 0o600 + (step % 2) * 0o40);
      await new Checkpoints(folder, { keepLast: 2 }).save(stateWith(value), { step });
    };
    for (const step of [1, 2, 3, 4, 5, 6]) await save(step, step <= 2 ? 1 : bad);
    expect(stepsIn(folder)).toEqual([2, 5, 6]);
    expect(warned()).toMatch(/step 3 has NaN or an infinity in (fit\.)?weights; .*step-000000002.* is kept/);
    await save(7, 1);
    expect(stepsIn(folder)).toEqual([6, 7]);
  });

  test("the last with finite weights, although another member has become finite since", async () => {
    const folder = scratchFolder();
    const checkpoints = new Checkpoints(folder, { keepLast: 1 });
    warnings();
    await checkpoints.save({ best: Number.POSITIVE_INFINITY, weights: Float32Array.of(1) }, { step: 1 });
    for (const step of [2, 3]) await checkpoints.save({ best: 0.5, weights: Float32Array.of(Number.NaN) }, { step });
    expect(stepsIn(folder)).toEqual([1, 3]);
  });

  test("another run's later files, with a warning", async () => {
    const [folder, warned] = [scratchFolder(), warnings()];
    await saveSteps(folder, { keepLast: 1 }, [500, 1, 2]);
    expect(stepsIn(folder)).toEqual([2, 500]);
    expect(warned()).toMatch(/a restart would prefer .*step-000000500/);
  });
});

describe("the last good checkpoint survives", () => {
  test("a corrupt newer one, which never takes a good one's place", async () => {
    const [folder, warned] = [scratchFolder(), warnings()];
    const [, newest] = await saveSteps(folder, { keepLast: 2 }, [10, 20]);
    truncateSync(newest, 100);
    const state = { at: 0 };
    await new Checkpoints(folder).restore(state);
    expect(state.at).toBe(10);
    expect(warned()).toContain(`passed over the damaged checkpoint ${newest}`);
    await saveSteps(folder, { keepLast: 2 }, [15, 25]);
    expect(stepsIn(folder)).toEqual([15, 20, 25]);
    await saveSteps(folder, { keepLast: 2 }, [30]);
    expect(stepsIn(folder)).toEqual([25, 30]);
  });

  test("a kill during a save", async () => {
    const folder = scratchFolder();
    const hasPartial = () => readdirSync(folder).some((name) => name.endsWith(".partial"));
    let killsInMidWrite = 0;
    while (killsInMidWrite < 2) {
      const saver = execa(process.execPath, ["--import", "tsx", fixture("save-for-ever.ts"), folder], {
        reject: false,
      });
      onTestFinished(() => saver.kill("SIGKILL"));
      await saver.iterable({ preserveNewlines: false }).next();
      await until(hasPartial, "a save to start");
      saver.kill("SIGKILL");
      const { stdout } = await saver;
      if (hasPartial()) killsInMidWrite++;
      const state = { weights: new Float32Array(2_000_000) };
      const { step } = await new Checkpoints(folder).restore(state);
      expect(step).toBeGreaterThanOrEqual(Number(stdout.split("\n").at(-1)));
      expect(state.weights.every((weight) => weight === step)).toBe(true);
    }
    await saveSteps(folder, { keepLast: 1 }, [1e6]);
    expect(stepsIn(folder)).toEqual([1e6]);
  });

  describeWith(["root"], "on a small file system", () => {
    test("a full disk, which every rank hears of", async () => {
      const folder = scratchFolder();
      execFileSync("mount", ["-t", "tmpfs", "-o", "size=1m", "tsrun-test", folder]);
      try {
        await onRanks(2, async (group) => {
          const checkpoints = new Checkpoints(folder, { keepLast: 1 });
          const state = { weights: new Uint8Array(700_000).fill(1) };
          await checkpoints.save(state, { step: 1, group });
          state.weights.fill(2);
          await expect(checkpoints.save(state, { step: 2, group })).rejects.toMatchObject({
            name: "CheckpointError",
            code: "ENOSPC",
            message: expect.stringMatching(/^rank 0 .* could not save .*step-000000002.*free some space/),
          });
          await checkpoints.restore(state, { group });
          expect([state.weights.at(-1), stepsIn(folder)]).toEqual([1, [1]]);
        });
      } finally {
        execFileSync("umount", [folder]);
      }
    });
  });
});

test("a folder of nothing but damaged files is an error, not a fresh start", async () => {
  const folder = scratchFolder();
  const [path] = await saveSteps(folder, {}, [1]);
  truncateSync(path, 0);
  await expect(new Checkpoints(folder).restore({})).rejects.toThrow(`${path}: it is cut short`);
});

test("a program that reshapes its state as it trains can resume and roll back, but a changed program is refused", async () => {
  const [checkpoints, warned] = [new Checkpoints(scratchFolder()), warnings()];
  const start = () => ({
    phase: 0,
    todo: { a: 1, b: 2 },
    queue: [{ id: 1 }, { id: 2 }],
    best: null,
    log: {},
    seen: new Int8Array(1),
  });
  const state = start();
  await checkpoints.restore(state);
  Object.assign(state, {
    phase: "tuning",
    todo: { b: 2 },
    queue: [{ id: 2 }],
    best: { loss: 1 },
    seen: Int8Array.of(1, 2),
  });
  await checkpoints.save({ ...state }, { step: 1 });
  const [saved, resumed] = [structuredClone(state), start()];
  Object.assign(state, { log: { 2: new Float32Array(1) }, best: 0 });
  for (const each of [resumed, state]) await checkpoints.restore(each);
  expect([resumed, state, warned()]).toEqual([saved, saved, ""]);
  await expect(checkpoints.restore({ ...saved, log: { rate: 1 } })).rejects.toThrow("has no log.rate");
});

test("mistaken calls are refused before anything is read or written", async () => {
  const folder = scratchFolder();
  const checkpoints = new Checkpoints(folder);
  expect(() => new Checkpoints(folder, { keep: 2 })).toThrow(/unknown Checkpoints option keep; choose from keepLast/);
  expect(() => new Checkpoints(folder, { keepLast: 0 })).toThrow(/keepLast must be a whole number of at least 1/);
  await expect(checkpoints.save({}, 5)).rejects.toThrow(/save takes an object with step/);
  await expect(checkpoints.save({ seen: new Set() }, { step: 1 })).rejects.toThrow(/state\.seen \(Set\)/);
  await expect(checkpoints.restore(new Weights([1]))).rejects.toThrow(/plain object that names its parts/);
  expect(readdirSync(folder)).toEqual([]);
});

describe("with several ranks", () => {
  test("a write error on rank 0 reaches all, and the group goes on", async () => {
    const notAFolder = join(scratchFolder(), "file");
    writeFileSync(notAFolder, "");
    await onRanks(3, async (group) => {
      await expect(new Checkpoints(notAFolder).save({}, { step: 1, group })).rejects.toThrow(
        /rank 0 .* could not save/,
      );
      await expect(new Checkpoints(notAFolder).restore({}, { group })).rejects.toMatchObject({ code: "ENOTDIR" });
      await group.barrier();
    });
  });

  test("all load the newest sound file, whichever rank's disk it is on", async () => {
    const [disks, warned] = [[scratchFolder(), scratchFolder(), scratchFolder()], warnings()];
    truncateSync((await saveSteps(disks[0], {}, [10, 30]))[1], 100);
    await saveSteps(disks[2], {}, [20]);
    const restored = await onRanks(3, async (group) => {
      const state = { at: 0 };
      await new Checkpoints(disks[group.rank]).restore(state, { group });
      return state.at;
    });
    expect(restored).toEqual([20, 20, 20]);
    expect(warned().match(/passed over/g)).toHaveLength(1);
  });

  test("a state that does not fit on one rank fails on all", async () => {
    const { path } = await new Checkpoints(scratchFolder()).save({ model: new Weights([1]) }, { step: 1 });
    await onRanks(2, async (group) => {
      const model = new Weights(group.rank === 1 ? [0, 0] : [0]);
      await expect(loadCheckpoint(path, { model }, { group })).rejects.toThrow(
        /rank 1 .*state\.model: the lengths differ/,
      );
    });
  });
});

test("a file of format version 1 loads", async () => {
  const state = {
    model: new Weights([0, 0]),
    sampler: new Sampler({ size: 10, batchSize: 3, group: { rank: 0, worldSize: 1 } }),
    random: new Random(),
    hook: powerSgdHook(),
    scaler: new DynamicLossScaler(),
  };
  await loadCheckpoint(fixture("version-1.safetensors"), state);
  expect(state).toMatchObject({
    bestLoss: Number.POSITIVE_INFINITY,
    counts: Int32Array.of(4, 5),
    scaler: { scale: 512 },
  });
  expect([...state.model.data]).toEqual([1.5, -2]);
  expect([[...state.sampler], state.random.integer(1000)]).toMatchInlineSnapshot(`
    [
      [
        [
          6,
          7,
          5,
        ],
        [
          9,
          8,
          0,
        ],
        [
          3,
        ],
      ],
      125,
    ]
  `);
  expect(state.hook.stateDict()).toMatchObject({ values: { step: 1 }, tensors: { "q.w": {}, "residual.w": {} } });
});
