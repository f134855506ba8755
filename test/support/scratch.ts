import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { onTestFinished } from "vitest";

/** An empty folder that is removed when the current test ends. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), "tsrun-test-"));
  // A job that saves checkpoints here and is killed leaves its reservation beside the folder.
  const reservations = join(tmpdir(), `.${basename(folder)}.tsrun-writers`);
  onTestFinished(() => {
    for (const path of [folder, reservations]) rmSync(path, { recursive: true, force: true });
  });
  return folder;
}
