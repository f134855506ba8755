import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { execa } from "execa";
import { expect, test } from "vitest";
import { bfloat16Hook, DynamicLossScaler, float16Hook, powerSgdHook } from "../../../../src/train/index.js";
import { describeWith, python } from "../../../support/peers.js";
import { onRanks } from "../../../support/rank-groups.js";
import { scratchFolder } from "../../../support/scratch.js";
import { gradientAt, LENGTH, largestGap, normals, reducedSteps, SHAPES } from "./buckets.js";

const STEPS = [0, 1, 2, 3, 4, 5];
const makers = { float16: float16Hook, bfloat16: bfloat16Hook, powerSgd: powerSgdHook };
const powerSgd = (options) => ({ hook: "powerSgd", options: { startStep: 2, ...options }, tolerance: 1e-4 });
const cases = [
  // PyTorch rounds before and after it divides, which can move a subnormal by one unit.
  { hook: "float16", tolerance: 2 ** -23 },
  { hook: "bfloat16", tolerance: 0 },
  powerSgd({ rank: 1 }),
  powerSgd({ rank: 4 }),
  powerSgd({ rank: 2, errorFeedback: false }),
  powerSgd({ rank: 2, warmStart: false }),
  powerSgd({ rank: 2, batched: true }),
];

/** The random matrices that our hook starts from, in the order in which PyTorch asks for its own. */
function drawsFor({ rank, startStep, warmStart = true, batched } = {}) {
  const matrices = batched
    ? [["bucket0", Math.ceil(Math.sqrt(LENGTH))]]
    : [
        ["p0", 31],
        ["p2", 27],
      ];
  const steps = STEPS.filter((step) => (warmStart ? step === startStep : step >= startStep));
  return steps.flatMap((step) =>
    matrices.map(([name, columns]) => Array.from({ length: rank }, (_, k) => [...normals(columns, 0, step, name, k)])),
  );
}

describeWith(["pytorch"], "beside PyTorch", () => {
  test("hooks give its gradients on two ranks, and the loss scaler its scales", async () => {
    const overflows = [..."0001100100000001"].map(Number);
    const input = JSON.stringify({
      shapes: SHAPES,
      gradients: STEPS.map((step) => [0, 1].map((rank) => [...gradientAt(step, rank)])),
      cases: cases.map((each) => ({ ...each, draws: drawsFor(each.options) })),
      overflows,
    });
    const script = fileURLToPath(new URL("pytorch_hooks.py", import.meta.url));
    const env = { GLOO_SOCKET_IFNAME: "lo" };
    const { stdout } = await execa(python, [script, join(scratchFolder(), "store")], { input, env, timeout: 80_000 });
    const theirs = JSON.parse(stdout.split("\n").at(-1));

    await onRanks(2, async (group) => {
      for (const [i, { hook, options, tolerance }] of cases.entries()) {
        const ours = await reducedSteps(makers[hook](options), group, STEPS);
        const gaps = STEPS.map((step) => largestGap(ours[step], theirs.outputs[i][step]));
        expect(Math.max(...gaps), `${hook} ${JSON.stringify(options)}`).toBeLessThanOrEqual(tolerance);
      }
    });

    const scaler = new DynamicLossScaler({ initialScale: 8, growthInterval: 3 });
    const scales = overflows.map((overflow) => {
      scaler.update([Float32Array.of(overflow ? Number.POSITIVE_INFINITY : 1)]);
      return scaler.scale;
    });
    expect(scales).toEqual(theirs.scales);
  });
});
