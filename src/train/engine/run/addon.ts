// Declares native/engine/binding.c.
import { loadAddon } from "../../../worker/addon.js";

export interface EngineAddon {
  /** Asks the kernel to back the buffer with huge pages. */
  useHugePages(buffer: ArrayBuffer): void;
}

let loaded: { addon?: EngineAddon } | undefined;

/** Undefined if the addon is not built, or was built from older sources. */
export function engineAddon(): EngineAddon | undefined {
  loaded ??= loadAddon<EngineAddon>();
  return loaded.addon && "useHugePages" in loaded.addon ? loaded.addon : undefined;
}
