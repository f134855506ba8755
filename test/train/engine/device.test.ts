import { execa } from "execa";
import { expect, onTestFinished, test, vi } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import { gpuDevicesFor, selectDeviceOn } from "../../../src/train/engine/device.js";
import { cudaGpu } from "../../../src/train/engine/run/gpu.js";
import { loadRuntime, threadCount } from "../../../src/train/engine/run/runtime.js";
import { nodeWithGpus } from "./run/backends.js";

// Without the addon, ONNX Runtime would print each failure to load CUDA.
loadRuntime().ort.env.logLevel = "fatal";

/** The second of two ranks on a node, with no agent. */
const UNDER_MPIRUN = {
  OMPI_COMM_WORLD_RANK: "1",
  OMPI_COMM_WORLD_SIZE: "2",
  OMPI_COMM_WORLD_LOCAL_RANK: "1",
  OMPI_COMM_WORLD_LOCAL_SIZE: "2",
};
const UNDER_SRUN = {
  SLURM_JOB_ID: "7",
  SLURM_STEP_ID: "0",
  SLURM_PROCID: "1",
  SLURM_LOCALID: "1",
  SLURM_NODEID: "0",
  SLURM_NTASKS: "2",
  SLURM_STEP_NUM_TASKS: "2",
  SLURM_STEP_NUM_NODES: "1",
  SLURM_STEP_NODELIST: "n1",
  SLURM_STEP_TASKS_PER_NODE: "2",
};
const TWO_WORKERS = { LOCAL_RANK: "0", LOCAL_WORLD_SIZE: "2" };

const crowdedNode = (env = {}) => nodeWithGpus(1, { ...TWO_WORKERS, ...env });

test("auto prefers a real GPU", () => {
  expect(gpuDevicesFor("auto", [])).toEqual([]);
  expect(gpuDevicesFor("auto", [{ vendor: "amd" }])).toEqual(["webgpu"]);
  expect(gpuDevicesFor("auto", [{ vendor: "nvidia" }])).toEqual(["cuda", "webgpu"]);
});

test.each(["webgpu", "cuda"])("more workers than GPUs is refused on %s", async (device) => {
  await expect(selectDeviceOn(device, crowdedNode())).rejects.toThrow("2 workers but only 1 usable GPU");
});

test("workers that may share a GPU are pinned to it", async () => {
  // Whether it then opens depends on this machine's drivers. If it does not, Dawn writes straight to the process's stderr.
  const script = `
    import { selectDeviceOn } from ${JSON.stringify(packageFile("src/train/engine/device.ts"))};
    const machine = ${JSON.stringify(crowdedNode({ LOCAL_RANK: "1", TSRUN_SHARE_GPUS: "1" }))};
    await selectDeviceOn("webgpu", machine).catch(() => {});
    console.log(machine.env.DRI_PRIME);`;
  const { stdout } = await execa(process.execPath, ["--import=tsx", "--input-type=module", "-e", script]);
  expect(stdout).toBe("pci-0000_07_00_0");
});

test.each([
  ["mpirun", 2, UNDER_MPIRUN, 1],
  ["srun", 2, UNDER_SRUN, 1],
  ["srun --gpus-per-task", 2, { ...UNDER_SRUN, SLURM_GPUS_PER_TASK: "1", CUDA_VISIBLE_DEVICES: "1" }, 0],
  ["--virtual-local-rank", 2, { ...TWO_WORKERS, TSRUN_VIRTUAL_LOCAL_RANK: "1", CUDA_VISIBLE_DEVICES: "1" }, 0],
])("under %s, the second worker takes the second of %i GPUs", async (_, count, env, cudaIndex) => {
  cudaGpu.index = -1;
  const machine = nodeWithGpus(count, env);
  // Whether it then opens depends on this machine's drivers.
  await selectDeviceOn("cuda", machine).catch(() => {});
  expect(cudaGpu.index).toBe(cudaIndex);
  expect(machine.env.NVIDIA_TF32_OVERRIDE).toBe("0");
});

test("auto says once why it passes over a GPU", async () => {
  const notices = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => notices.mockRestore());
  expect(await selectDeviceOn("auto", crowdedNode())).toBe("cpu");
  expect(notices.mock.calls).toEqual([[expect.stringContaining("TSRUN_SHARE_GPUS=1")]]);
});

test("an unknown device lists the known ones", async () => {
  await expect(selectDeviceOn("gpu", crowdedNode())).rejects.toThrow("choose from auto, cpu, webgpu, cuda");
});

test.each([
  [{}, 8, 8],
  [{ LOCAL_WORLD_SIZE: "3" }, 8, 2],
  [{ LOCAL_WORLD_SIZE: "2" }, 4, 2],
  [{ LOCAL_WORLD_SIZE: "16" }, 8, 1],
  [{ LOCAL_WORLD_SIZE: "8", OMP_NUM_THREADS: "4,2" }, 8, 4],
  [{ OMP_NUM_THREADS: "many" }, 8, 8],
  [UNDER_MPIRUN, 8, 4],
  [UNDER_MPIRUN, 4, 4],
  [UNDER_MPIRUN, 1, 1],
  [UNDER_SRUN, 8, 4],
  [{ ...UNDER_SRUN, SLURM_CPUS_ON_NODE: "4" }, 8, 2],
  [{ ...UNDER_SRUN, SLURM_CPUS_PER_TASK: "3" }, 3, 3],
])("under %j, %i of eight cores give %i threads", (env, allowed, threads) => {
  expect(threadCount(env, { allowed, onNode: 8 })).toBe(threads);
});
