import { writeFileSync } from "node:fs";
import { inspect } from "node:util";

/** Writes an uncaught error to the worker's error file, in the layout of PyTorch's `@record`. Node still prints it. */
export function recordUncaughtErrors(): void {
  process.on("uncaughtExceptionMonitor", (error: unknown) => {
    const handled = process.listenerCount("uncaughtException") > 0 || process.hasUncaughtExceptionCaptureCallback();
    const path = process.env.TORCHELASTIC_ERROR_FILE;
    if (handled || !path) return;
    try {
      writeFileSync(path, JSON.stringify(describe(error), null, 2));
    } catch {
      // The agent then falls back on the last lines of stderr.
    }
  });
}

function describe(error: unknown): object {
  const now = Date.now();
  return {
    message: {
      message: error instanceof Error ? `${error.name}: ${error.message}` : `Uncaught ${inspect(error)}`,
      extraInfo: {
        py_callstack: error instanceof Error ? inspect(error, { depth: 2 }) : "",
        timestamp: String(Math.floor(now / 1000)),
      },
    },
  };
}
