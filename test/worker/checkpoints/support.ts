import { basename, dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished, vi } from "vitest";

export const fixture = (name) => fileURLToPath(new URL(`fixtures/${name}`, import.meta.url));

/** Where a folder's reservations are. */
export const besideOf = (folder) => join(dirname(folder), `.${basename(folder)}.tsrun-writers`);

/** Silences tsrun's warnings for this test. Gives a function that returns those so far. */
export function warnings() {
  const spy = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.join("\n");
}
