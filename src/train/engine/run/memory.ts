// The engine's large arrays, and what is said when there is no room for one.
import { markAsUntransferable } from "node:worker_threads";
import { ELEMENT_TYPES } from "../../../worker/element-types.js";
import { commitCopies, describeBytes, freeBytes, touchPages } from "../../../worker/memory.js";
import { byteLengthOf, describeType, type Elements, sizeOf, type ValueType } from "../graph/graph.js";
import { engineAddon } from "./addon.js";

/** Bytes by what they are for. `activations` is the space that all programs of the process share. */
export interface MemoryByKind {
  weights: number;
  gradients: number;
  optimizer: number;
  activations: number;
}

type Usage = () => Partial<MemoryByKind>;

const MIB = 2 ** 20;
/** A cache line, and the widest vector. */
export const ALIGNMENT = 64;

const usages = new WeakMap<object, Usage>();
const owners = new Set<WeakRef<object>>();

/** Counts `owner`'s memory in the out-of-memory error, for as long as `owner` lives. */
export function trackMemory(owner: object, usage: Usage): void {
  for (const known of owners) if (!known.deref()) owners.delete(known);
  if (!usages.has(owner)) owners.add(new WeakRef(owner));
  usages.set(owner, usage);
}

/** There was no room for an array. `planned` is what this process's trainers and programs need in all. */
export class OutOfMemoryError extends Error {
  override readonly name = "OutOfMemoryError";
  readonly planned: MemoryByKind = { weights: 0, gradients: 0, optimizer: 0, activations: 0 };

  /** @internal */
  constructor(problem: string, options?: ErrorOptions) {
    super(problem, options);
    const kinds = Object.keys(this.planned) as (keyof MemoryByKind)[];
    for (const reference of owners) {
      const owner = reference.deref();
      const usage = owner ? usages.get(owner)!() : {};
      for (const kind of kinds) this.planned[kind] += usage[kind] ?? 0;
    }
    const figures = kinds.map((kind) => `${kind} ${describeBytes(this.planned[kind])}`).join(", ");
    const copies =
      commitCopies.bytes > 0 ? `, and runElastic keeps ${describeBytes(commitCopies.bytes)} of copies` : "";
    this.message =
      `out of memory: ${problem}. This process plans for ${figures}${copies}. A smaller batch or ` +
      "activationCheckpoint() reduces the activations, and the trainer's shard option reduces the rest";
  }
}

const noRoomFor = (what: string, bytes: number): string => `there is no room for ${what}, ${describeBytes(bytes)}`;

export function checkRoom(bytes: number, what: string): void {
  const left = bytes >= MIB ? freeBytes() : bytes;
  if (bytes > left)
    throw new OutOfMemoryError(`${noRoomFor(what, bytes)}, in the ${describeBytes(left)} that are left`);
}

/** Zeros that are really there, and so counted by the next call. */
export function allocateBytes(bytes: number, what: string): ArrayBuffer {
  checkRoom(bytes, what);
  let buffer: ArrayBuffer;
  try {
    buffer = new ArrayBuffer(bytes);
  } catch (cause) {
    throw new OutOfMemoryError(noRoomFor(what, bytes), { cause });
  }
  // Another thread may be computing on it.
  markAsUntransferable(buffer);
  if (bytes >= MIB) {
    touchPages(buffer);
    // Asked for first, huge pages can take five times as long to come on a virtual machine. Now the kernel merges the
    // small ones in its own time.
    engineAddon()?.useHugePages(buffer);
  }
  return buffer;
}

/** An array of zeros for weights, gradients or optimizer state. */
export function allocateLarge(type: ValueType): Elements {
  return elementsIn(allocateBytes(byteLengthOf(type), describeType(type)), 0, type);
}

export function elementsIn(buffer: ArrayBufferLike, byteOffset: number, { shape, dtype }: ValueType): Elements {
  return new ELEMENT_TYPES[dtype].array(buffer as ArrayBuffer, byteOffset, sizeOf(shape)) as Elements;
}
