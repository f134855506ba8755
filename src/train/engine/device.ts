import { assignGpu, vulkanEnvironment } from "../../cluster/gpu-pinning.js";
import { findGpus, type Gpu, type Machine, THIS_MACHINE } from "../../cluster/gpus.js";
import { messageOf } from "../../common/errors.js";
import { Graph } from "./graph/graph.js";
import { useCudaGpu } from "./run/binding.js";
import { loadRuntime } from "./run/runtime.js";
import { type Device, Session } from "./run/session.js";

export type DeviceChoice = Device | "auto";
type GpuDevice = Exclude<Device, "cpu">;

const CHOICES: readonly DeviceChoice[] = ["auto", "cpu", "webgpu", "cuda"];
const TO_INSTALL = {
  webgpu:
    "install the Vulkan loader and your GPU's Vulkan driver (on Debian: libvulkan1, and mesa-vulkan-drivers or " +
    "NVIDIA's driver), or point VK_ICD_FILENAMES at SwiftShader to run without a GPU",
  cuda:
    "install NVIDIA's driver, CUDA and cuDNN, then fetch ONNX Runtime's CUDA libraries with " +
    "`ONNXRUNTIME_NODE_INSTALL=cuda12 npm rebuild onnxruntime-node`",
};

/** @internal The devices to try, best first. `auto` goes by the cards found, so it never picks a software adapter. */
export function gpuDevicesFor(choice: GpuDevice | "auto", cards: readonly Gpu[]): GpuDevice[] {
  if (choice !== "auto") return [choice];
  if (cards.length === 0) return [];
  return cards[0]!.vendor === "nvidia" ? ["cuda", "webgpu"] : ["webgpu"];
}

async function tryOut(device: Device): Promise<void> {
  const graph = new Graph();
  const input = graph.input({ shape: [1], dtype: "float32" });
  const output = graph.op("Neg", [input], [1]);
  (await Session.create([{ inputs: [input], nodes: [output.node], outputs: [output] }], device)).release();
}

async function open(device: GpuDevice, card: Gpu | undefined, cards: Gpu[], machine: Machine): Promise<void> {
  if (!loadRuntime().native) throw new Error(`the ${device} device needs the native engine; install onnxruntime-node`);
  if (device === "webgpu" && card) Object.assign(machine.env, vulkanEnvironment(card, cards, machine));
  if (device === "cuda") {
    // CUDA's own numbering puts the fastest card first, while cards were counted by address.
    machine.env.CUDA_DEVICE_ORDER ??= "PCI_BUS_ID";
    useCudaGpu(card?.cudaIndex ?? Number(machine.env.LOCAL_RANK ?? 0));
  }
  try {
    await tryOut(device);
  } catch (cause) {
    const reason = messageOf(cause)
      .trim()
      .split("\n")[0]!
      .replace(/^\/onnxruntime_src.*was false\. /, "");
    throw new Error(`the ${device} device is not available (${reason}); ${TO_INSTALL[device]}`, { cause });
  }
}

/** @internal */
export async function selectDeviceOn(choice: DeviceChoice, machine: Machine): Promise<Device> {
  if (!CHOICES.includes(choice)) throw new TypeError(`unknown device "${choice}"; choose from ${CHOICES.join(", ")}`);
  if (choice === "cpu") return choice;
  const { env } = machine;
  const cards = findGpus(machine);
  const request = {
    localRank: Number(env.LOCAL_RANK ?? 0),
    localWorldSize: Number(env.LOCAL_WORLD_SIZE ?? 1),
    share: env.TSRUN_SHARE_GPUS === "1",
  };
  const problems = new Set<string>();
  for (const device of gpuDevicesFor(choice, cards)) {
    try {
      await open(device, assignGpu(cards, request), cards, machine);
      return device;
    } catch (error) {
      if (choice !== "auto") throw error;
      problems.add(messageOf(error));
    }
  }
  if (problems.size > 0 && request.localRank === 0)
    console.error(`tsrun: using the CPU, since ${[...problems].join(", and ")}`);
  return "cpu";
}

const selected = new Map<DeviceChoice, Promise<Device>>();

/** Settles `auto`, pins this worker to its card, and checks that the device works. The first run does this anyway. */
export function selectDevice(choice: DeviceChoice = "cpu"): Promise<Device> {
  if (!selected.has(choice)) selected.set(choice, selectDeviceOn(choice, THIS_MACHINE));
  return selected.get(choice)!;
}
