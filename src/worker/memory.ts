// How much memory this process could still get.
import { readFileSync } from "node:fs";

const MIB = 2 ** 20;

/** What `runElastic` needs for its copies of the state. An error about memory gives it. */
export const commitCopies = { bytes: 0 };

export function describeBytes(bytes: number): string {
  return `${(bytes / MIB).toLocaleString("en-US", { maximumFractionDigits: bytes < 10 * MIB ? 1 : 0 })} MiB`;
}

/** What the kernel says about memory, in bytes. `limit` and `belowLimit` are those of this process's control group. */
export interface MemoryState {
  available: number;
  cached: number;
  freeSwap: number;
  limit: number;
  belowLimit: number;
  resident: number;
}

/** The most that could still be allocated. A control group counts cached files as used, though it can drop them. */
export function roomIn({ available, cached, freeSwap, limit, belowLimit, resident }: MemoryState): number {
  return Math.max(Math.min(available, limit - resident, belowLimit + cached), 0) + freeSwap;
}

/** Linux grants more than it has and kills the process later, so it has to be asked first. */
export function freeBytes(): number {
  let text: string;
  try {
    text = readFileSync("/proc/meminfo", "latin1");
  } catch {
    return Number.POSITIVE_INFINITY;
  }
  const field = (name: string): number =>
    1024 * Number(new RegExp(`^${name}: +(\\d+)`, "m").exec(text)?.[1] ?? "Infinity");
  return roomIn({
    available: field("MemAvailable"),
    cached: field("Cached"),
    freeSwap: field("SwapFree"),
    limit: process.constrainedMemory() || Number.POSITIVE_INFINITY,
    belowLimit: process.availableMemory(),
    resident: process.memoryUsage.rss(),
  });
}

const PAGE_BYTES = 4096;

/** Makes the kernel really supply a new buffer of zeros, so that `freeBytes` counts it from now on. */
export function touchPages(buffer: ArrayBufferLike): void {
  const view = new DataView(buffer);
  for (let at = 0; at < view.byteLength; at += PAGE_BYTES) view.setUint8(at, 0);
}
