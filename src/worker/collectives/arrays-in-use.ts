import type { Values } from "../process-group.js";

/** The bytes that a pending call reads or writes. */
export interface Use {
  buffer: ArrayBufferLike;
  start: number;
  end: number;
  writes: boolean;
}

export function useOf({ buffer, byteOffset, byteLength }: Values, writes: boolean): Use {
  return { buffer, start: byteOffset, end: byteOffset + byteLength, writes };
}

export function overlap(a: Use, b: Use): boolean {
  return a.buffer === b.buffer && Math.max(a.start, b.start) < Math.min(a.end, b.end);
}

function conflict(a: Use, b: Use): boolean {
  return (a.writes || b.writes) && overlap(a, b);
}

/** What the pending calls of one stream use. */
export class ArraysInUse {
  /** `hull` covers all the uses of a buffer, which spares most searches. */
  readonly #byBuffer = new Map<ArrayBufferLike, { hull: Use; uses: Set<Use> }>();

  add(use: Use): void {
    const entry = this.#byBuffer.get(use.buffer);
    if (!entry) {
      this.#byBuffer.set(use.buffer, { hull: { ...use }, uses: new Set([use]) });
      return;
    }
    const { hull, uses } = entry;
    hull.start = Math.min(hull.start, use.start);
    hull.end = Math.max(hull.end, use.end);
    hull.writes ||= use.writes;
    uses.add(use);
  }

  delete(use: Use): void {
    const uses = this.#byBuffer.get(use.buffer)?.uses;
    if (uses?.delete(use) && uses.size === 0) this.#byBuffer.delete(use.buffer);
  }

  conflictsWith(use: Use): boolean {
    const entry = this.#byBuffer.get(use.buffer);
    if (!entry || !conflict(entry.hull, use)) return false;
    for (const other of entry.uses) if (conflict(other, use)) return true;
    return false;
  }
}
