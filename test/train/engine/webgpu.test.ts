import { beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { selectDeviceOn } from "../../../src/train/engine/device.js";
import { dense, viewOf } from "../../../src/train/engine/graph/view.js";
import { Session } from "../../../src/train/engine/run/session.js";
import { Storage } from "../../../src/train/engine/run/storage.js";
import { tensorOf } from "../../../src/train/engine/tensor/tensor.js";
import * as ts from "../../../src/train/index.js";
import { describeWith, swiftShaderIcd } from "../../support/peers.js";
import { cases, differentiate, prepare } from "../nn/cases.js";
import { expectAllClose, expectClose, floats, integers, weightsOf } from "./arrays.js";
import { describeBothBackends, nodeWithGpus, programOf } from "./run/backends.js";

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
    const [commits, runs] = [vi.spyOn(Storage.prototype, "commit"), vi.spyOn(Session.prototype, "run")];
    onTestFinished(() => void vi.restoreAllMocks());
    await trainer.step(...batch(1));
    expect(commits.mock.calls.map(([stored]) => stored.device)).toEqual(Array(5 * 3 + 3).fill("webgpu"));
    // Three stages around the batch norm's two exchanges, and the update: none that only copies state.
    expect(runs.mock.calls.length).toBeLessThanOrEqual(4);
  });

  test("state outlives the program that made it", async () => {
    const trainer = createTrainer("webgpu");
    for (let size = 2; size < 20; size++) await trainer.step(...batch(0, size));
    expect([...(await weightsOf(trainer))["model.1.num_batches_tracked"].data]).toEqual([18]);
  });

  describeBothBackends("activations", () => {
    test("stay on the device between stages", async () => {
      const x = floats([64, 64]);
      const build = (trace, input) => {
        const hidden = input.tanh().matmul(input);
        const [total] = trace.onHost([hidden.sum().view], [{ shape: [], dtype: "float32" }], async (_, [one]) =>
          one.fill(1),
        );
        return { milestones: [[hidden.flatten().mul(tensorOf(total))]] };
      };
      const [gpu, cpu] = [await programOf([x], build, "webgpu"), await programOf([x], build)];
      for (const { run } of [gpu, gpu, cpu]) await run();
      expectClose(...[gpu, cpu].map(({ targets }) => ({ shape: [], data: targets[0][0] })), "the result", 1e-3);
      // The host holds the batch, and two numbers.
      expect(gpu.program.plannedBytes).toBeLessThan(x.data.byteLength + 256);
    });
  });

  describeWith(["compiler"], "notices", () => {
    const spyOnNotices = () => {
      const notices = vi.spyOn(console, "error").mockImplementation(() => {});
      onTestFinished(() => notices.mockRestore());
      return notices.mock.calls;
    };

    test("auto passes over a software adapter that stands in for a GPU's missing driver", async () => {
      const notices = spyOnNotices();
      expect(await selectDeviceOn("auto", nodeWithGpus(1, {}))).toBe("cpu");
      expect(await selectDeviceOn("webgpu", nodeWithGpus(1, {}))).toBe("webgpu");
      expect(notices).toEqual(Array(2).fill([expect.stringMatching(/Vulkan offers only SwiftShader.*on the CPU/)]));
    });

    test("a large operator that falls back to the CPU is named, once", async () => {
      const notices = spyOnNotices();
      const build = ({ graph }, x) => ({
        milestones: [[tensorOf(viewOf(graph.op("Det", [dense(graph, x.view)], [])))]],
      });
      for (const size of [2, 128, 129]) await programOf([floats([size, size])], build, "webgpu");
      expect(notices).toEqual([[expect.stringContaining("webgpu has no kernel for Det of float32[128, 128]")]]);
    });
  });
});
