import { setFlagsFromString } from "node:v8";

/**
 * Tensors lie outside the JavaScript heap, which therefore stays small. V8 then leaves it less room to grow than its
 * young generation holds, and answers that with a full collection several times a second. Letting it triple between
 * collections, which is within what V8 may choose by itself, ends those.
 */
export function spaceOutFullCollections(): void {
  if (process.execArgv.some((flag) => /^--heap[-_]growing[-_]percent/.test(flag))) return;
  setFlagsFromString("--heap-growing-percent=200");
}
