import { assignGpu, cudaEnvironment, type GpuRequest, vulkanEnvironment } from "../../cluster/gpu-pinning.js";
import { findGpus, type Gpu, type Machine, THIS_MACHINE } from "../../cluster/gpus.js";
import { localPlace } from "../../cluster/local-place.js";
import { checkNoMoreArguments } from "../../common/arguments.js";
import { messageOf } from "../../common/errors.js";
import { didYouMean } from "../../common/wording.js";
import { Graph } from "./graph/graph.js";
import { engineAddon } from "./run/addon.js";
import { cudaGpu } from "./run/gpu.js";
import { firstLineOf, loadRuntime, notify } from "./run/runtime.js";
import { type Device, Session } from "./run/session.js";

export type DeviceChoice = Device | "auto";
type GpuDevice = Exclude<Device, "cpu">;

const CHOICES: readonly DeviceChoice[] = ["auto", "cpu", "webgpu", "cuda"];
const INSTALL_VULKAN =
  "install the Vulkan loader and your GPU's Vulkan driver (on Debian: libvulkan1, and mesa-vulkan-drivers or " +
  "NVIDIA's driver)";
const TO_INSTALL = {
  webgpu: `${INSTALL_VULKAN}, or point VK_ICD_FILENAMES at SwiftShader to run without a GPU`,
  cuda:
    "install NVIDIA's driver, fetch ONNX Runtime's CUDA provider with `ONNXRUNTIME_NODE_INSTALL=true node node_modules/onnxruntime-node/script/install.js`, " +
    "and install the versions of CUDA and cuDNN that `ldd` lists for its libonnxruntime_providers_cuda.so",
};

/** @internal The devices to try, best first. */
export function gpuDevicesFor(choice: GpuDevice | "auto", gpus: readonly Gpu[]): GpuDevice[] {
  if (choice !== "auto") return [choice];
  if (gpus.length === 0) return [];
  return gpus[0]!.vendor === "nvidia" ? ["cuda", "webgpu"] : ["webgpu"];
}

/** @internal A worker that its launcher shows only GPUs of its own does not divide them with the node's other workers. */
export function gpuRequestOf(env: NodeJS.ProcessEnv): GpuRequest {
  const perTask = `${env.SLURM_TRES_PER_TASK} ${env.SLURM_TRES_BIND}`;
  const isBoundBySlurm = env.SLURM_GPUS_PER_TASK || env.SLURM_GPU_BIND || perTask.includes("gpu");
  const ownsVisibleGpus = env.LOCAL_WORLD_SIZE ? env.TSRUN_VIRTUAL_LOCAL_RANK === "1" : isBoundBySlurm;
  const { localRank, localWorldSize } = localPlace(env);
  return { localRank, localWorldSize, share: env.TSRUN_SHARE_GPUS === "1" || Boolean(ownsVisibleGpus) };
}

async function tryOut(device: GpuDevice): Promise<void> {
  const graph = new Graph();
  const input = graph.input({ shape: [1], dtype: "float32" });
  const output = graph.op("Neg", [input], [1]);
  try {
    (await Session.create([{ inputs: [input], nodes: [output.node], outputs: [output] }], device)).release();
  } catch (cause) {
    const reason = firstLineOf(cause).replace(/^\/onnxruntime_src.*(was false\.|FAIL :) /, "");
    const isArm = process.platform === "linux" && process.arch === "arm64";
    const remedy = isArm ? "onnxruntime-node has neither CUDA nor WebGPU for Linux on ARM" : TO_INSTALL[device];
    throw new Error(`the ${device} device is not available (${reason}); ${remedy}`, { cause });
  }
}

/** When a GPU's own driver is missing, Vulkan offers one that computes on the CPU, such as llvmpipe, in silence. */
function softwareOnly(): string | undefined {
  const adapters = engineAddon()?.listVulkanAdapters() ?? [];
  if (adapters.length === 0 || adapters.some(({ isSoftware }) => !isSoftware)) return undefined;
  return `Vulkan offers only ${adapters[0]!.name}, which computes on the CPU, and not this node's GPU; ${INSTALL_VULKAN}`;
}

async function open(device: GpuDevice, choice: DeviceChoice, gpus: Gpu[], machine: Machine): Promise<void> {
  const { env } = machine;
  const request = gpuRequestOf(env);
  const gpu = assignGpu(gpus, request);
  if (!loadRuntime().native) throw new Error(`the ${device} device needs the native engine; install onnxruntime-node`);
  if (device === "cuda") {
    // CUDA's own numbering puts the fastest GPU first, while ours goes by address.
    env.CUDA_DEVICE_ORDER ??= "PCI_BUS_ID";
    // ONNX Runtime would round the operands of float32 products to 10 bits.
    env.NVIDIA_TF32_OVERRIDE ??= "0";
    if (gpu) Object.assign(env, cudaEnvironment(gpu));
    cudaGpu.index = gpu?.cudaIndex ?? request.localRank;
  } else if (gpu) {
    Object.assign(env, vulkanEnvironment(gpu, gpus, machine));
    const problem = softwareOnly();
    if (problem && choice === "auto") throw new Error(problem);
    if (problem) notify(problem, env);
  }
  await tryOut(device);
}

/** @internal */
export async function selectDeviceOn(choice: DeviceChoice, machine: Machine): Promise<Device> {
  if (!CHOICES.includes(choice)) {
    throw new TypeError(
      `unknown device "${choice}"; choose from ${CHOICES.join(", ")}${didYouMean(String(choice), CHOICES)}`,
    );
  }
  if (choice === "cpu") return choice;
  const gpus = findGpus(machine);
  const problems = new Set<string>();
  for (const device of gpuDevicesFor(choice, gpus)) {
    try {
      await open(device, choice, gpus, machine);
      return device;
    } catch (error) {
      if (choice !== "auto") throw error;
      problems.add(messageOf(error));
    }
  }
  if (problems.size > 0) notify(`using the CPU, since ${[...problems].join(", and ")}`, machine.env);
  return "cpu";
}

const selected = new Map<DeviceChoice, Promise<Device>>();

/** Settles `auto`, pins this worker to its GPU, and checks that the device works. The first run does this anyway. */
export function selectDevice(choice: DeviceChoice = "cpu", ...extra: never[]): Promise<Device> {
  checkNoMoreArguments("selectDevice(device)", extra);
  if (!selected.has(choice)) selected.set(choice, selectDeviceOn(choice, THIS_MACHINE));
  return selected.get(choice)!;
}
