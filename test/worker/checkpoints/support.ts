import { basename, dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished, vi } from "vitest";
import * as memory from "../../../src/worker/memory.js";

export const fixture = (name) => fileURLToPath(new URL(`fixtures/${name}`, import.meta.url));

/** Where a folder's reservations are. */
export const besideOf = (folder) => join(dirname(folder), `.${basename(folder)}.tsrun-writers`);

/** Silences tsrun's warnings for this test. Gives a function that returns those so far. */
export function warnings() {
  const spy = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.join("\n");
}

/** Has the kernel's answer be that this many bytes are free, until the test ends. */
export function leaveRoomFor(bytes) {
  const spy = vi.spyOn(memory, "freeBytes").mockReturnValue(bytes);
  onTestFinished(() => spy.mockRestore());
}
