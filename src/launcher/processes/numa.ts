// --numa-binding: keeps each worker on the CPUs that are closest to its GPU, by torchrun's four rules.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { findGpus, type Machine } from "../../cluster/gpus.js";
import { orNothing } from "../../common/errors.js";
import type { AgentLog } from "../logs/agent-log.js";
import type { Config } from "../options/config.js";
import type { LaunchOptions } from "../options/launch-options.js";
import { findProgram } from "./command.js";

type Mode = NonNullable<LaunchOptions["numaBinding"]>;

/** A CPU that this process may use. CPUs with the same `core` or `cache` share that physical core or last cache. */
interface Cpu {
  id: number;
  node: number;
  socket: string;
  core: string;
  cache: string;
}

/** By local rank, the command that runs a worker on its CPUs. Empty, with a warning, if this machine cannot bind. */
export function planBinding({ options, workers, env, cwd }: Config, log: AgentLog): string[][] {
  if (options.numaBinding === undefined) return [];
  const taskset = findProgram("taskset", { PATH: `/usr/bin:/bin:${env.PATH}` }, cwd);
  const lists = chooseCpus(options.numaBinding, workers, { root: "/", env }, log.warn);
  if (taskset === undefined || lists.length === 0) {
    log.warn("--numa-binding needs Linux's /sys and the program taskset, so the workers are not bound");
    return [];
  }
  for (const [localRank, cpus] of lists.entries()) log.debug(`local rank ${localRank} is bound to CPUs ${cpus}`);
  return lists.map((cpus) => [taskset, "-c", cpus.join(",")]);
}

export function chooseCpus(mode: Mode, workers: number, machine: Machine, warn: (message: string) => void): number[][] {
  const cpus = readCpus(machine.root);
  if (cpus.length === 0) return [];
  const homes = homeNodes(workers, cpus, machine);
  return homes.slice(0, workers).map((node, localRank) => {
    const near = cpus.filter((cpu) => cpu.node === node);
    const sharers = homes.filter((home) => home === node).length;
    const place = homes.slice(0, localRank).filter((home) => home === node).length;
    const cores = groupBy(near, "core");
    const caches = groupBy(near, "cache").sort((a, b) => b.length - a.length);
    if (place === 0 && near.length === 0) {
      warn(`--numa-binding: this job may use no CPU of NUMA node ${node}, so the workers of its GPUs are not bound`);
    } else if (place === 0 && mode === "exclusive" && cores.length < sharers) {
      warn(`--numa-binding exclusive: NUMA node ${node} has too few cores for ${sharers} workers, so some share one`);
    }
    const rules: Record<Mode, () => Cpu[]> = {
      node: () => near,
      socket: () => cpus.filter((cpu) => cpu.socket === near[0]!.socket),
      exclusive: () => shareOf(cores, place, sharers).flat(),
      "core-complex": () => caches[place % caches.length]!,
    };
    return (near.length === 0 ? cpus : rules[mode]()).map((cpu) => cpu.id).sort((a, b) => a - b);
  });
}

/**
 * The NUMA node of each local rank, and of each further GPU, whose cores stay free for another job.
 * Without GPUs, the ranks are spread evenly over the nodes.
 */
function homeNodes(workers: number, cpus: Cpu[], machine: Machine): number[] {
  // The file says -1 on a machine with one node.
  const ofGpus = findGpus(machine).map(({ pciAddress }) =>
    Math.max(0, Number(read(machine.root, `sys/bus/pci/devices/${pciAddress}/numa_node`))),
  );
  const nodes = [...new Set(cpus.map((cpu) => cpu.node))];
  return Array.from({ length: Math.max(workers, ofGpus.length) }, (_, index) =>
    ofGpus.length > 0 ? ofGpus[index % ofGpus.length]! : nodes[Math.floor((index * nodes.length) / workers)]!,
  );
}

/** Equal runs of `items`, of which the first get one more if some are left over. */
function shareOf<T>(items: T[], place: number, sharers: number): T[] {
  if (items.length < sharers) return [items[place % items.length]!];
  const startOf = (index: number): number =>
    index * Math.floor(items.length / sharers) + Math.min(index, items.length % sharers);
  return items.slice(startOf(place), startOf(place + 1));
}

function groupBy(cpus: Cpu[], part: "core" | "cache"): Cpu[][] {
  const groups = new Map<string, Cpu[]>();
  for (const cpu of cpus) groups.get(cpu[part])?.push(cpu) ?? groups.set(cpu[part], [cpu]);
  return [...groups.values()];
}

function readCpus(root: string): Cpu[] {
  const allowed = /^Cpus_allowed_list:\s*(\S+)/m.exec(read(root, "proc/self/status"))?.[1];
  const ids = (allowed?.split(",") ?? []).flatMap((range) => {
    const [first, last = first] = range.split("-").map(Number) as [number, number?];
    return Array.from({ length: last - first + 1 }, (_, offset) => first + offset);
  });
  return ids.flatMap((id) => {
    const folder = join(root, `sys/devices/system/cpu/cpu${id}`);
    const core = read(folder, "topology/thread_siblings_list");
    if (core === "") return []; // It is offline.
    const node = Math.max(0, ...numbered(folder, "node"));
    const lastCache = Math.max(0, ...numbered(join(folder, "cache"), "index"));
    const cache = read(folder, `cache/index${lastCache}/shared_cpu_list`);
    return { id, node, socket: read(folder, "topology/physical_package_id"), core, cache };
  });
}

/** The numbers of a folder's entries such as `node1`. */
function numbered(folder: string, prefix: string): number[] {
  const names = orNothing(() => readdirSync(folder)) ?? [];
  return names.filter((name) => new RegExp(`^${prefix}\\d+$`).test(name)).map((name) => +name.slice(prefix.length));
}

function read(folder: string, file: string): string {
  return orNothing(() => readFileSync(join(folder, file), "utf8").trim()) ?? "";
}
