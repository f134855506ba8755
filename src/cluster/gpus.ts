import { accessSync, constants, readdirSync, readFileSync, realpathSync } from "node:fs";
import { basename, join } from "node:path";
import { orNothing } from "../common/errors.js";

export interface Gpu {
  vendor: "nvidia" | "amd" | "intel" | "apple";
  /** Such as `0000:3b:00.0`. Apple's GPU and a slice of an NVIDIA card (MIG) have none. */
  pciAddress?: string;
  /** Its device number in CUDA, if NVIDIA's driver runs it. */
  cudaIndex?: number;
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
 * The real GPUs that this process may use: never a software adapter, a server's console chip, or a card that a
 * container, a cgroup or a visible-device variable hides. They are of one kind, the most capable that is present, since
 * the slowest card would set the pace of all.
 */
export function findGpus(machine: Machine = THIS_MACHINE): Gpu[] {
  const { root, env } = machine;
  if (root === "/" && process.platform === "darwin") {
    return process.arch === "arm64" ? [{ vendor: "apple", integrated: true }] : [];
  }
  const nvidia = nvidiaGpus(root);
  if (nvidia.length > 0) return visibleToCuda(nvidia, env.CUDA_VISIBLE_DEVICES);
  const cards = renderNodeGpus(root);
  const discrete = cards.filter(({ integrated }) => !integrated);
  const amd = cards.filter(({ vendor }) => vendor === "amd");
  if (amd.length === 0) return byIndex(discrete.length > 0 ? discrete : cards, env.ZE_AFFINITY_MASK);
  return byIndex(byIndex(amd, env.ROCR_VISIBLE_DEVICES), env.HIP_VISIBLE_DEVICES ?? env.CUDA_VISIBLE_DEVICES);
}

interface NvidiaGpu {
  pciAddress?: string;
  uuid: string;
}

function nvidiaGpus(root: string): NvidiaGpu[] {
  const folder = join(root, "proc/driver/nvidia/gpus");
  return namesIn(folder).flatMap((pciAddress) => {
    const information = orNothing(() => readFileSync(join(folder, pciAddress, "information"), "utf8")) ?? "";
    const minor = /^Device Minor:\s*(\d+)/m.exec(information)?.[1];
    const uuid = /^GPU UUID:\s*(\S+)/m.exec(information)?.[1] ?? "";
    return minor && mayUse(join(root, `dev/nvidia${minor}`)) ? [{ pciAddress, uuid }] : [];
  });
}

function visibleToCuda(cards: readonly NvidiaGpu[], list: string | undefined): Gpu[] {
  const visible = select(cards, list, (entry) => {
    if (entry.startsWith("MIG-")) return { uuid: entry };
    const matches = cards.filter(({ uuid }) => entry.startsWith("GPU-") && uuid.startsWith(entry));
    return matches.length === 1 ? matches[0] : atIndex(cards, entry);
  });
  return visible.map(({ pciAddress }, cudaIndex) => ({ vendor: "nvidia", pciAddress, cudaIndex, integrated: false }));
}

function renderNodeGpus(root: string): Gpu[] {
  const folder = join(root, "sys/class/drm");
  const nodes = namesIn(folder).filter((name) => name.startsWith("renderD") && mayUse(join(root, "dev/dri", name)));
  const cards = nodes.flatMap((node) => {
    const device = join(folder, node, "device");
    const vendor = VENDORS[orNothing(() => readFileSync(join(device, "vendor"), "utf8").trim()) ?? ""];
    const pciAddress = basename(orNothing(() => realpathSync(device)) ?? "");
    const integrated = vendor === "intel" && pciAddress === INTEL_INTEGRATED_ADDRESS;
    return vendor && PCI_ADDRESS.test(pciAddress) ? [{ vendor, pciAddress, integrated }] : [];
  });
  return cards.sort((a, b) => (a.pciAddress < b.pciAddress ? -1 : 1));
}

/** As in CUDA, the list gives the order and ends at its first entry that names no card, or one already named. */
function select<T>(cards: readonly T[], list: string | undefined, find: (entry: string) => T | undefined): T[] {
  if (list === undefined) return [...cards];
  const selected: T[] = [];
  for (const entry of list.split(",")) {
    const card = find(entry.trim());
    if (card === undefined || selected.includes(card)) break;
    selected.push(card);
  }
  return selected;
}

function byIndex<T>(cards: readonly T[], list: string | undefined): T[] {
  return select(cards, list, (entry) => atIndex(cards, entry));
}

function atIndex<T>(cards: readonly T[], entry: string): T | undefined {
  return /^\d+$/.test(entry) ? cards[Number(entry)] : undefined;
}

function namesIn(folder: string): string[] {
  return orNothing(() => readdirSync(folder).sort()) ?? [];
}

/** Asking, unlike opening, does not wake the card. */
function mayUse(deviceFile: string): boolean {
  try {
    accessSync(deviceFile, constants.R_OK | constants.W_OK);
    return true;
  } catch {
    return false;
  }
}
