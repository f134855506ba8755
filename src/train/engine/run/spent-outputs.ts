// onnxruntime-node returns a fresh copy of each output, even of one that it has written in place. Left to the garbage
// collector, those copies cost more than the arithmetic, mostly in page faults.
import type { Elements } from "../graph/graph.js";

/** Smaller arrays are cheaper to collect than to free. */
const MIN_FREED_BYTES = 1024;
/** Just under the largest block that glibc will keep on its heap. It holds on to twice as much that has been freed. */
export const REUSABLE_BYTES = 2 ** 25 - 2 ** 16;

const closedPort = new MessageChannel().port1;
closedPort.close();

/** Frees the arrays at once, by handing them to a closed port, so that the next run's copies reuse their memory. */
export function freeNow(arrays: readonly Elements[]): void {
  const large = arrays
    .filter((array) => array.byteLength > MIN_FREED_BYTES)
    .map((array) => array.buffer as ArrayBuffer);
  if (large.length > 0) closedPort.postMessage(null, large);
}

// glibc sets both limits by the largest block freed so far. This one is never touched, so it takes no memory.
freeNow([new Uint8Array(REUSABLE_BYTES)]);
