// The space in which programs keep their activations. One arena serves all programs of a process, one run at a time.
// A run that starts while another is waiting for the host gets a second one, since waiting for the first could deadlock.
import { engineAddon } from "./addon.js";
import { ALIGNMENT, allocateBytes, checkRoom, trackMemory } from "./memory.js";

export interface Arena {
  readonly buffer: ArrayBuffer;
  /** The offset of its first aligned byte. */
  readonly start: number;
  readonly bytes: number;
}

/** Smallest first. */
const idle: Arena[] = [];
let totalBytes = 0;
/** The most that a run has had the Node binding allocate for itself. */
let workingBytes = 0;
trackMemory(idle, () => ({ activations: totalBytes + workingBytes }));

/** The size of all arenas together. */
export function arenaBytes(): number {
  return totalBytes;
}

/** An arena of at least `bytes`, with anything in it. It is the caller's alone until `returnArena`. */
export function borrowArena(bytes: number): Arena {
  const index = idle.findIndex((arena) => arena.bytes >= bytes);
  if (index >= 0) return idle.splice(index, 1)[0]!;
  const outgrown = idle.pop();
  if (outgrown) {
    engineAddon()?.discardPages(outgrown.buffer);
    totalBytes -= outgrown.bytes;
  }
  // Counted first, so that the error for too little memory includes it.
  totalBytes += bytes;
  try {
    const buffer = allocateBytes(bytes + ALIGNMENT, "the activations");
    return { buffer, bytes, start: engineAddon()?.alignedStart(buffer, ALIGNMENT) ?? 0 };
  } catch (error) {
    totalBytes -= bytes;
    throw error;
  }
}

export function returnArena(arena: Arena): void {
  idle.push(arena);
  idle.sort((a, b) => a.bytes - b.bytes);
}

/**
 * The Node binding allocates a stage's inner values itself, and the kernel would kill the process rather than refuse
 * them. Only growth is checked, since the allocator may still hold what earlier runs used.
 */
export function claimWorkingSpace(bytes: number): void {
  const before = workingBytes;
  if (bytes <= before) return;
  workingBytes = bytes;
  try {
    checkRoom(bytes - before, "more activations");
  } catch (error) {
    workingBytes = before;
    throw error;
  }
}
