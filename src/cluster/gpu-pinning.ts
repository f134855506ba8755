import { existsSync } from "node:fs";
import { join } from "node:path";
import { type Gpu, type Machine, THIS_MACHINE } from "./gpus.js";

export interface GpuRequest {
  localRank: number;
  localWorldSize: number;
  /** Let several workers use one GPU. */
  share: boolean;
}

/** This worker's GPU, or undefined if none was found. */
export function assignGpu(gpus: readonly Gpu[], request: GpuRequest): Gpu | undefined {
  const { localRank, localWorldSize, share } = request;
  if (gpus.length === 0) return undefined;
  if (localWorldSize > gpus.length && !share) {
    throw new Error(
      `this node has ${localWorldSize} workers but only ${gpus.length} usable GPU${gpus.length > 1 ? "s" : ""}; ` +
        "use --nproc-per-node gpu, or set TSRUN_SHARE_GPUS=1 to let workers share GPUs",
    );
  }
  return gpus[localRank % gpus.length];
}

/** Before driver R570, a process sees only the first MIG slice that it is shown. Set this before CUDA loads. */
export function cudaEnvironment({ migUuid }: Gpu): Record<string, string> {
  return migUuid ? { CUDA_VISIBLE_DEVICES: migUuid } : {};
}

/**
 * The variables that leave `GPU` as the only one that Vulkan, and so WebGPU, shows to this process. Set them before
 * the engine loads. They go by PCI address, since identical GPUs have the same name and ids.
 */
export function vulkanEnvironment(
  gpu: Gpu,
  gpus: readonly Gpu[],
  machine: Machine = THIS_MACHINE,
): Record<string, string> {
  if (gpu.pciAddress === undefined) return {};
  if (gpus.length > 1 && !hasDeviceSelectLayer(machine)) {
    throw new Error(
      `WebGPU would put every worker on the same one of this node's ${gpus.length} GPUs, as Mesa's Vulkan ` +
        "device-select layer is missing or turned off; install mesa-vulkan-drivers, and unset NODEVICE_SELECT",
    );
  }
  return {
    // Older versions of the layer do not know the shorter form, a trailing "!".
    DRI_PRIME: `pci-${gpu.pciAddress.replace(/[:.]/g, "_")}`,
    MESA_VK_DEVICE_SELECT_FORCE_DEFAULT_DEVICE: "1",
    // A choice by vendor and model would take precedence.
    MESA_VK_DEVICE_SELECT: "",
  };
}

function hasDeviceSelectLayer({ root, env }: Machine): boolean {
  if (env.NODEVICE_SELECT !== undefined) return false;
  const folders = [
    "/etc",
    env.XDG_DATA_HOME || join(env.HOME ?? "", ".local/share"),
    ...(env.XDG_CONFIG_DIRS || "/etc/xdg").split(":"),
    ...(env.XDG_DATA_DIRS || "/usr/local/share:/usr/share").split(":"),
  ];
  return folders.some((folder) =>
    existsSync(join(root, folder, "vulkan/implicit_layer.d/VkLayer_MESA_device_select.json")),
  );
}
