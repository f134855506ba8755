import { accessSync, constants, existsSync, readdirSync, readFileSync, realpathSync } from "node:fs";
import { basename, join } from "node:path";
import { orNothing } from "../common/errors.js";

export interface Gpu {
  vendor: "nvidia" | "amd" | "intel" | "apple";
  /** Such as `0000:3b:00.0`. Apple's GPU and a slice of an NVIDIA GPU (MIG) have none. */
  pciAddress?: string;
  /** Its device number in CUDA, if NVIDIA's driver runs it. */
  cudaIndex?: number;
  /** Set for a MIG slice. */
  migUuid?: string;
  /** Known to be part of the processor. */
  integrated: boolean;
}

/** Where to look. Tests give a made-up tree. */
export interface Machine {
  root: string;
  env: NodeJS.ProcessEnv;
}

export const THIS_MACHINE: Machine = { root: "/", env: process.env };

const VENDORS: Record<string, Gpu["vendor"]> = { "0x10de": "nvidia", "0x1002": "amd", "0x8086": "intel" };
const PCI_ADDRESS = /^[0-9a-f]{4,}:[0-9a-f]{2}:[0-9a-f]{2}\.[0-7]$/;
const INTEL_INTEGRATED_ADDRESS = "0000:00:02.0";

/**
 * The real GPUs that this process may use: never a software adapter, a server's console chip, or a GPU that a
 * container, a cgroup or a visible-device variable hides. They are of one kind, the most capable that is present, since
 * the slowest GPU would set the pace of all.
 */
export function findGpus(machine: Machine = THIS_MACHINE): Gpu[] {
  const { root, env } = machine;
  if (root === "/" && process.platform === "darwin") {
    return process.arch === "arm64" ? [{ vendor: "apple", integrated: true }] : [];
  }
  const nvidia = nvidiaGpus(root);
  if (nvidia.length > 0) return visibleToCuda(nvidia, env.CUDA_VISIBLE_DEVICES);
  const gpus = renderNodeGpus(root);
  const vendor = (preferDiscrete(gpus).find((gpu) => gpu.vendor === "amd") ?? preferDiscrete(gpus)[0])?.vendor;
  const ofVendor = gpus.filter((gpu) => gpu.vendor === vendor);
  // ROCm's numbers count an integrated GPU too, so its lists apply first.
  if (vendor === "amd") return preferDiscrete(visibleToRocm(ofVendor, machine));
  return byIndex(preferDiscrete(ofVendor), env.ZE_AFFINITY_MASK);
}

function preferDiscrete(gpus: Gpu[]): Gpu[] {
  const discrete = gpus.filter(({ integrated }) => !integrated);
  return discrete.length > 0 ? discrete : gpus;
}

/** ROCm numbers GPUs in the order of its kernel driver's nodes, and names them by their unique ids. */
function visibleToRocm(gpus: readonly Gpu[], { root, env }: Machine): Gpu[] {
  const folder = join(root, "sys/class/kfd/kfd/topology/nodes");
  const nodes = namesIn(folder)
    .sort((a, b) => Number(a) - Number(b))
    .flatMap((name) => {
      const properties = readText(join(folder, name, "properties"));
      const read = (key: string): string => new RegExp(`^${key} (\\d+)$`, "m").exec(properties)?.[1] ?? "0";
      const address = pciAddressOf(root, `renderD${read("drm_render_minor")}`);
      const uuid = `GPU-${BigInt(read("unique_id")).toString(16).padStart(16, "0")}`;
      return gpus.filter(({ pciAddress }) => pciAddress === address).map((gpu) => ({ gpu, uuid }));
    });
  const known = nodes.length > 0 ? nodes : gpus.map((gpu) => ({ gpu, uuid: "" }));
  const byUuidOrIndex = (among: typeof known, list: string | undefined): typeof known =>
    select(among, list, (entry) => withUuid(among, entry) ?? atIndex(among, entry));
  const visible = byUuidOrIndex(
    byUuidOrIndex(known, env.ROCR_VISIBLE_DEVICES),
    env.HIP_VISIBLE_DEVICES ?? env.CUDA_VISIBLE_DEVICES,
  );
  return visible.map(({ gpu }) => gpu);
}

/** The start of a UUID will do, if it fits only one. */
function withUuid<T extends { uuid: string }>(gpus: readonly T[], entry: string): T | undefined {
  const start = entry.toLowerCase();
  const matches = gpus.filter(({ uuid }) => start.startsWith("gpu-") && uuid.toLowerCase().startsWith(start));
  return matches.length === 1 ? matches[0] : undefined;
}

interface NvidiaGpu {
  pciAddress?: string;
  uuid: string;
}

function nvidiaGpus(root: string): NvidiaGpu[] {
  const folder = join(root, "proc/driver/nvidia/gpus");
  return namesIn(folder).flatMap((pciAddress) => {
    const information = readText(join(folder, pciAddress, "information"));
    const minor = /^Device Minor:\s*(\d+)/m.exec(information)?.[1];
    const uuid = /^GPU UUID:\s*(\S+)/m.exec(information)?.[1] ?? "";
    return minor && mayUse(join(root, `dev/nvidia${minor}`)) ? [{ pciAddress, uuid }] : [];
  });
}

function visibleToCuda(gpus: readonly NvidiaGpu[], list: string | undefined): Gpu[] {
  const visible = select(gpus, list, (entry) => {
    if (entry.startsWith("MIG-")) return { uuid: entry };
    return withUuid(gpus, entry) ?? atIndex(gpus, entry);
  });
  return visible.map(({ pciAddress, uuid }, cudaIndex) => ({
    vendor: "nvidia",
    integrated: false,
    // A worker is shown only its own slice, which is then device 0.
    ...(pciAddress ? { pciAddress, cudaIndex } : { migUuid: uuid, cudaIndex: 0 }),
  }));
}

function renderNodeGpus(root: string): Gpu[] {
  const folder = join(root, "sys/class/drm");
  const nodes = namesIn(folder).filter((name) => name.startsWith("renderD") && mayUse(join(root, "dev/dri", name)));
  const gpus = nodes.flatMap((node) => {
    const device = join(folder, node, "device");
    const vendor = VENDORS[readText(join(device, "vendor")).trim()];
    const pciAddress = pciAddressOf(root, node);
    const integrated = vendor === "amd" ? isAmdApu(device) : pciAddress === INTEL_INTEGRATED_ADDRESS;
    return vendor && PCI_ADDRESS.test(pciAddress) ? [{ vendor, pciAddress, integrated }] : [];
  });
  return gpus.sort((a, b) => (a.pciAddress < b.pciAddress ? -1 : 1));
}

/** As in CUDA, the list gives the order and ends at its first entry that names no GPU, or one already named. */
function select<T>(gpus: readonly T[], list: string | undefined, find: (entry: string) => T | undefined): T[] {
  if (list === undefined) return [...gpus];
  const selected: T[] = [];
  for (const entry of list.split(",")) {
    const gpu = find(entry.trim());
    if (gpu === undefined || selected.includes(gpu)) break;
    selected.push(gpu);
  }
  return selected;
}

function byIndex<T>(gpus: readonly T[], list: string | undefined): T[] {
  return select(gpus, list, (entry) => atIndex(gpus, entry));
}

function atIndex<T>(gpus: readonly T[], entry: string): T | undefined {
  return /^\d+$/.test(entry) ? gpus[Number(entry)] : undefined;
}

function pciAddressOf(root: string, renderNode: string): string {
  return basename(orNothing(() => realpathSync(join(root, "sys/class/drm", renderNode, "device"))) ?? "");
}

/** The amdgpu driver reports the north bridge's voltage, as in1, only for a GPU that is part of the processor. */
function isAmdApu(device: string): boolean {
  return namesIn(join(device, "hwmon")).some((sensors) => existsSync(join(device, "hwmon", sensors, "in1_input")));
}

function readText(path: string): string {
  return orNothing(() => readFileSync(path, "utf8")) ?? "";
}

function namesIn(folder: string): string[] {
  return orNothing(() => readdirSync(folder).sort()) ?? [];
}

/** Asking, unlike opening, does not wake the GPU. */
function mayUse(deviceFile: string): boolean {
  try {
    accessSync(deviceFile, constants.R_OK | constants.W_OK);
    return true;
  } catch {
    return false;
  }
}
