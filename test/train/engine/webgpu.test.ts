import { beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { Cell } from "../../../src/train/engine/run/cell.js";
import { Session } from "../../../src/train/engine/run/session.js";
import * as ts from "../../../src/train/index.js";
import { describeWith, swiftShaderIcd } from "../../support/peers.js";
import { cases, differentiate, prepare } from "../nn/cases.js";
import { expectAllClose, floats, integers, weightsOf } from "./arrays.js";

function createTrainer(device) {
  ts.manualSeed(0);
  const model = new ts.Sequential(
    new ts.Linear(6, 4, { bias: false }),
    new ts.SyncBatchNorm(4),
    new ts.Dropout(),
    new ts.Linear(4, 3),
  );
  const optimizer = new ts.AdamW(model.parameters(), { lr: 0.01 });
  const loss = (x, y) => ts.crossEntropy(model.forward(x), y);
  return new ts.DataParallel(model, { device, optimizer, loss, clipNorm: 1 });
}

const batch = (seed, size = 8) => [floats([size, 6], seed), integers([size], 3, seed)];

describeWith(["swiftshader"], "WebGPU on SwiftShader", () => {
  beforeAll(() => {
    process.env.VK_ICD_FILENAMES = swiftShaderIcd;
  });

  test.each(cases)("gives the CPU's outputs and gradients for $name", async (example) => {
    const module = await prepare(example);
    // WGSL asks only 11 bits of its sine and cosine.
    expectAllClose(await differentiate(example, module, "webgpu"), await differentiate(example, module), 1e-3);
  });

  test("trains as the CPU does, and takes up its state", async () => {
    const [cpu, gpu] = [createTrainer("cpu"), createTrainer("webgpu")];
    for (const seed of [0, 1, 2]) for (const trainer of [cpu, gpu]) await trainer.step(...batch(seed));
    expectAllClose(await weightsOf(gpu), await weightsOf(cpu), 1e-4);

    await cpu.step(...batch(3));
    await gpu.loadStateDict(await cpu.stateDict());
    for (const trainer of [cpu, gpu]) await trainer.step(...batch(4));
    expectAllClose(await weightsOf(gpu), await weightsOf(cpu), 1e-4);
  });

  test("parameters, buffers and optimizer state stay on the device between steps", async () => {
    const trainer = createTrainer("webgpu");
    await trainer.step(...batch(0));
    const [commits, runs] = [vi.spyOn(Cell.prototype, "commit"), vi.spyOn(Session.prototype, "run")];
    onTestFinished(() => void vi.restoreAllMocks());
    await trainer.step(...batch(1));
    expect(commits.mock.calls.map(([stored]) => stored.tensor?.location)).toEqual(Array(5 * 3 + 3).fill("gpu-buffer"));
    // Three stages around the batch norm's two exchanges, and the update: none that only copies state.
    expect(runs.mock.calls.length).toBeLessThanOrEqual(4);
  });

  test("state outlives the program that made it", async () => {
    const trainer = createTrainer("webgpu");
    for (let size = 2; size < 20; size++) await trainer.step(...batch(0, size));
    expect([...(await weightsOf(trainer))["model.1.num_batches_tracked"].data]).toEqual([18]);
  });

  test("auto passes over a software adapter", async () => {
    expect(await ts.selectDevice("webgpu")).toBe("webgpu");
    const { selectDeviceOn } = await import("../../../src/train/engine/device.js");
    expect(await selectDeviceOn("auto", { root: "/nonexistent", env: process.env })).toBe("cpu");
  });
});
