import { expect, test } from "vitest";
import * as ts from "../../../../src/train/index.js";
import { describeWith, swiftShaderIcd } from "../../../support/peers.js";
import { expectAllClose, floats, weightsOf } from "../arrays.js";
import { plannedBytes, withGradients } from "./gradients.js";

const run = (layers, x) => layers.reduce((y, layer) => layer.forward(y), x);
const each = (layers, x) => layers.reduce((y, layer) => ts.activationCheckpoint((z) => layer.forward(z), y), x);
const inGroups = (size) => (layers, x) =>
  layers.length === 0 ? x : inGroups(size)(layers.slice(size), ts.activationCheckpoint(each, layers.slice(0, size), x));

async function train(forward, options = {}) {
  ts.manualSeed(0);
  const block = () =>
    new ts.Sequential(
      new ts.Linear(6, 6, { bias: false }),
      new ts.SyncBatchNorm(6),
      new ts.GELU(),
      new ts.Dropout(0.3),
      (x) => x.mul(ts.rand(x.shape)),
    );
  const model = new ts.Sequential(block(), block(), block(), block());
  const loss = (x) => forward(model.layers, x).sin().mean();
  const trainer = new ts.DataParallel(model, {
    optimizer: new ts.SGD(model.parameters(), { lr: 0.5 }),
    loss,
    ...options,
  });
  for (const seed of [0, 1, 2]) await trainer.step(floats([800, 6], seed));
  return weightsOf(model);
}

test.each([
  ["each block", each],
  ["blocks within blocks", inGroups(2)],
])("recomputing %s changes no weight, mask or running statistic", async (_, forward) => {
  const weights = await train(forward);
  expect(weights).toEqual(await train(run));
  expect([...weights["0.1.num_batches_tracked"].data]).toEqual([3]);
});

test("it changes nothing in mixed precision either", async () => {
  const mixed = (forward) => (layers, x) => ts.autocast("bfloat16", () => forward(layers, x));
  expect(await train(mixed(inGroups(2)))).toEqual(await train(mixed(run)));
});

describeWith(["swiftshader"], "on WebGPU", () => {
  test("it trains as on the CPU", async () => {
    process.env.VK_ICD_FILENAMES = swiftShaderIcd;
    expectAllClose(await train(inGroups(2), { device: "webgpu" }), await train(run), 1e-3);
  });
});

test("gradients reach what the function closes over, through several results, and a second time", async () => {
  const derivatives = (wrap) =>
    ts.compile((x) => {
      const outside = x.exp();
      const { a, b } = wrap((y) => ({ a: y.sin().mul(outside), b: y.tanh() }), x);
      const [first] = ts.grad(a.mul(b).sum(), [x]);
      return [first, ...ts.grad(first.square().sum(), [x])];
    })(floats([5]));
  expect(await derivatives(ts.activationCheckpoint)).toEqual(await derivatives((fn, x) => fn(x)));
});

// Without the addon, activations are in ONNX Runtime's own memory rather than in the plan.
describeWith(["compiler"], "in the memory plan", () => {
  test("it frees the activations, and nesting frees more", async () => {
    const block = () =>
      new ts.Sequential(new ts.Linear(16, 64), new ts.Tanh(), new ts.Dropout(), new ts.Linear(64, 16));
    const model = new ts.Sequential(...Array.from({ length: 64 }, block));
    const input = floats([1024, 16]);
    const inputsHeld = async (forward) =>
      (await plannedBytes(
        withGradients(model, (x) => forward(model.layers, x).sum()),
        input,
      )) / input.data.byteLength;
    expect(await inputsHeld(run)).toBeGreaterThan(64 * 9);
    // The saved inputs, and the few wide activations of one block.
    expect(await inputsHeld(each)).toBeLessThan(64 + 32);
    expect(await inputsHeld(inGroups(8))).toBeLessThan(16 + 32);
  });
});
