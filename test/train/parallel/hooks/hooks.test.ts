import { describe, expect, test } from "vitest";
import {
  bfloat16Hook,
  Checkpoints,
  DynamicLossScaler,
  float16Hook,
  powerSgdHook,
} from "../../../../src/train/index.js";
import { onRanks } from "../../../support/rank-groups.js";
import { scratchFolder } from "../../../support/scratch.js";
import { gradientAt, LENGTH, largestGap, normals, reduced, reducedSteps } from "./buckets.js";

const powerSgd = (options) => powerSgdHook({ startStep: 0, ...options });
const hooks = {
  float16: float16Hook,
  bfloat16: bfloat16Hook,
  PowerSGD: () => powerSgd({ rank: 2 }),
  "batched PowerSGD": () => powerSgd({ batched: true }),
  "PowerSGD over float16": () => powerSgd({ dtype: "float16" }),
};

describe("every hook", () => {
  test("gives all ranks the same bits, in the bytes that it promises", async () => {
    const ranks = await onRanks(3, async (group) => {
      const results = {};
      for (const [name, make] of Object.entries(hooks)) results[name] = await reducedSteps(make(), group, [0, 1]);
      return results;
    });
    expect(ranks).toEqual([ranks[0], ranks[0], ranks[0]]);

    const [sent] = await onRanks(2, async (group) => {
      const bytes = [];
      for (const make of Object.values(hooks)) {
        const before = group.bytesSent;
        await reducedSteps(make(), group, [0]);
        bytes.push(group.bytesSent - before);
      }
      return bytes;
    });
    const [factors, exact] = [24 + 31 + 20 + 27, 24 + 6];
    expect(sent).toEqual([2 * LENGTH, 2 * LENGTH, 4 * (2 * factors + exact), 4 * (37 + 37), 2 * (factors + exact)]);
  });

  test("lets one rank's overflow skip the step on all, and works after it", async () => {
    await onRanks(2, async (group) => {
      for (const [name, make] of Object.entries(hooks)) {
        const [hook, scaler] = [make(), new DynamicLossScaler({ initialScale: 4 })];
        const verdicts = [];
        for (const step of [0, 1, 2]) {
          const values = gradientAt(step, group.rank);
          if (step === 1 && group.rank === 1) values[100] = Number.POSITIVE_INFINITY;
          verdicts.push(scaler.update([await reduced(hook, group, values)]));
        }
        expect([verdicts, scaler.scale, scaler.skippedSteps], name).toEqual([[true, false, true], 2, 1]);
      }
    });
  });
});

describe("PowerSGD", () => {
  test("sends a gradient of low rank exactly, also after one of zeros", async () => {
    const [left, right] = [normals(24, "left"), normals(31, "right")];
    const rankOne = new Float32Array(LENGTH).map((_, i) =>
      i < 24 * 31 ? left[Math.floor(i / 31)] * right[i % 31] : 0,
    );
    await onRanks(1, async (group) => {
      const hook = powerSgd({ rank: 3 });
      expect(await reduced(hook, group, new Float32Array(LENGTH))).toEqual(new Float32Array(LENGTH));
      expect(largestGap(await reduced(hook, group, rankOne.slice()), rankOne)).toBeLessThan(1e-5);
    });
  });

  test("with error feedback, sends in the end all that it held back", async () => {
    await onRanks(2, async (group) => {
      const hook = powerSgd({ rank: 4 });
      const total = await reduced(hook, group, gradientAt(0, group.rank));
      const mean = gradientAt(0, group.rank);
      await group.allReduce(mean, { op: "avg" });
      expect(largestGap(total, mean)).toBeGreaterThan(1);
      for (let step = 0; step < 12; step++) {
        for (const [i, value] of (await reduced(hook, group, new Float32Array(LENGTH))).entries()) total[i] += value;
      }
      expect(largestGap(total, mean)).toBeLessThan(1e-3);
    });
  });

  test("is not disturbed by a changing loss scale, and little by float16", async () => {
    await onRanks(2, async (group) => {
      const expected = await reducedSteps(powerSgd(), group, [0, 1, 2]);
      const hook = powerSgd({ dtype: "float16" });
      for (const [step, scale] of [256, 4, 64].entries()) {
        const output = await reduced(
          hook,
          group,
          gradientAt(step, group.rank).map((value) => value * scale),
          scale,
        );
        expect(
          largestGap(
            output.map((value) => value / scale),
            expected[step],
          ),
        ).toBeLessThan(0.02);
      }
    });
  });

  test("resumes from a checkpoint at another world size as if nothing had happened", async () => {
    const folder = scratchFolder();
    const next = (hook, group) => reduced(hook, group, gradientAt(9, 0));
    const [undisturbed] = await onRanks(3, async (group) => {
      const [hook, unsaved] = [powerSgd(), powerSgd()];
      for (const each of [hook, unsaved]) await reducedSteps(each, group, [0, 1, 2]);
      await new Checkpoints(folder).save({ hook }, { step: 3, group });
      return next(unsaved, group);
    });
    await onRanks(2, async (group) => {
      const hook = powerSgd();
      await new Checkpoints(folder).restore({ hook }, { group });
      expect(largestGap(await next(hook, group), undisturbed)).toBeLessThan(1e-4);
    });
  });

  test("refuses bad options", () => {
    expect(() => powerSgdHook({ rank: 0 })).toThrow(/rank must be a whole number of at least 1/);
    expect(() => powerSgdHook({ dtype: "half" })).toThrow(/one of float32, float16, bfloat16/);
  });
});

test("a loss scaler gives up on gradients that are never finite", () => {
  const scaler = new DynamicLossScaler();
  expect(() => {
    for (let step = 0; step < 100; step++) scaler.update([Float32Array.of(1), Float32Array.of(Number.NaN)]);
  }).toThrow(/scaling is not the cause/);
});
