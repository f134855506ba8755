import { cpSync, mkdirSync, readdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { packageFile } from "../../src/package-file.js";
import { describeWith, fullFashionMnist } from "../support/peers.js";
import { samplesIn, typeSample } from "../support/samples.js";
import { scratchFolder } from "../support/scratch.js";
import { Program, runTsrun } from "../support/tsrun.js";

import { readReport } from "./support.js";

const SCRIPT = "examples/fashion-mnist/train.ts";

async function train(args, { root = packageFile("."), env = {} } = {}) {
  const report = join(scratchFolder(), "new", "report.json");
  const agent = [process.execPath, join(root, "dist/tsrun.js"), "--nproc-per-node", 2];
  const job = new Program([...agent, join(root, SCRIPT), "--report", report, ...args], { env });
  expect(await job.exited).toBe(0);
  return { ...readReport(report), output: job.output };
}

test("a resumed run ends with the weights of an undisturbed one, and nothing is written to the home folder", async () => {
  const [folder, home] = [scratchFolder(), scratchFolder()];
  const undisturbed = await train(["--epochs", 2], { env: { HOME: home, ORT_DISABLE_TELEMETRY: "" } });
  expect(undisturbed.accuracy).toBeGreaterThan(0.75);
  expect(undisturbed.samplesPerSecond).toBeGreaterThan(0);
  expect(readdirSync(home)).toEqual([]);

  await train(["--epochs", 1, "--checkpoint-dir", folder, "--commit-every", 40]);
  const resumed = await train(["--epochs", 2, "--checkpoint-dir", folder]);
  expect(resumed.output).toContain("resumed from step 94");
  expect(resumed.weightsSha256).toBe(undisturbed.weightsSha256);
});

test("without onnxruntime-node it trains on WebAssembly, and says so once", async () => {
  const root = scratchFolder();
  for (const part of ["package.json", "dist", "examples"])
    cpSync(packageFile(part), join(root, part), { recursive: true });
  mkdirSync(join(root, "node_modules"));
  for (const name of readdirSync(packageFile("node_modules")).filter((each) => each !== "onnxruntime-node")) {
    symlinkSync(packageFile(`node_modules/${name}`), join(root, "node_modules", name));
  }
  const { accuracy, output } = await train(["--epochs", 1], { root, env: { NODE_PATH: "" } });
  expect(accuracy).toBeGreaterThan(0.7);
  expect(output.match(/slower WebAssembly engine/g)).toHaveLength(1);
});

test.each([
  [["--device", "webgpu"], "install the Vulkan loader"],
  [["--device", "cuda"], "install NVIDIA's driver"],
  [["--epochs", "two"], '--epochs must be a whole number of at least 0, but is "two"'],
])("%j fails with advice", async (args, advice) => {
  const env = { VK_ICD_FILENAMES: "/nonexistent.json", CUDA_VISIBLE_DEVICES: "" };
  const { exitCode, output } = await runTsrun([packageFile(SCRIPT), ...args], { env });
  expect(exitCode).not.toBe(0);
  expect(output).toContain(advice);
});

describeWith(["swiftshader"], "on WebGPU", () => {
  test("two ranks reach the CPU's accuracy, with the manual's command", async () => {
    const sample = samplesIn("devices", "sh").find((command) => command.includes("--device webgpu"));
    const job = typeSample(sample, packageFile(""));
    expect([await job.exited, job.stdout]).toEqual([0, expect.stringContaining("2 × webgpu")]);
    const accuracy = Number(/test accuracy ([\d.]+)%/.exec(job.stdout)[1]) / 100;
    expect(accuracy).toBeGreaterThan(0.5);
    expect(accuracy).toBeCloseTo((await train(["--epochs", 1, "--batch-size", 250, "--device", "cpu"])).accuracy, 2);
  });
});

describeWith(["fashion-mnist"], "on the full data set", () => {
  test.each([
    ["mlp", 3, 0.84],
    ["convnet", 2, 0.88],
  ])("%s, after %i epochs, reaches %d", { timeout: 600_000 }, async (model, epochs, accuracy) => {
    const report = await train(["--data", fullFashionMnist, "--model", model, "--epochs", epochs]);
    expect(report.accuracy).toBeGreaterThanOrEqual(accuracy);
  });
});
