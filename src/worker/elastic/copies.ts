// Memory for the copies that commits keep. Linux grants more than it has and kills the process later, so it is asked first.

import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { orNothing } from "../../common/errors.js";
import { commitCopies, describeBytes, freeBytes, touchPages } from "../memory.js";
import { bytesIn, type Dtype } from "../state/dtypes.js";
import { type Elements, newElements } from "../state/tensors.js";

/** The kernel is asked once for each this many bytes. As many must be left over, since other ranks are asking too. */
const CHECK_BYTES = 16 << 20;
/** Smaller copies are not worth a pause. */
const COLLECT_BYTES = 64 << 20;

let uncheckedBytes = 0;
let collect: (() => void) | undefined;

class NoRoomForCopyError extends Error {
  override readonly name = "OutOfMemoryError";

  constructor() {
    super(
      `out of memory: runElastic needs ${describeBytes(commitCopies.bytes)} on this rank for its copies of the last ` +
        "commit, and there is no room for them; shard the state over more ranks, or do without runElastic and save " +
        "Checkpoints by hand",
    );
  }
}

/** An array whose pages are really there, so that the next call counts them. */
export function allocateCopy(dtype: Dtype, length: number): Elements {
  const bytes = bytesIn(dtype, length);
  uncheckedBytes += bytes;
  if (uncheckedBytes >= CHECK_BYTES) {
    uncheckedBytes = 0;
    const isShort = (): boolean => bytes + CHECK_BYTES > freeBytes();
    if (isShort()) freeDroppedCopies();
    if (isShort()) throw new NoRoomForCopyError();
  }
  // This fails by itself under a limit on virtual memory.
  const array = orNothing(() => newElements(dtype, length));
  if (!array) throw new NoRoomForCopyError();
  touchPages(array.buffer);
  return array;
}

/** Frees the large copies that have been dropped. V8 would do so only after their successors had been allocated. */
export function freeDroppedCopies(): void {
  if (commitCopies.bytes < COLLECT_BYTES) return;
  if (!collect && !globalThis.gc) {
    setFlagsFromString("--expose-gc");
    collect = runInNewContext("gc");
    setFlagsFromString("--no-expose-gc");
  }
  // Arrays are freed by another thread, for which the second collection waits.
  for (let round = 0; round < 2; round++) (collect ?? globalThis.gc)!();
}
