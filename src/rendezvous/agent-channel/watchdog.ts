// A thread in each Node worker speaks for it when its main thread cannot. The thread and the
// agent exchange files, since the last one written can still be read after the whole process has been stopped.
import type { Worker } from "node:worker_threads";
import { packageFile } from "../../package-file.js";
import type { Call, MainThread } from "../monitoring/telemetry.js";

/** Names the file that the thread writes. The agent asks for more by writing a number to `questionFileOf` it. */
export const WATCHDOG_VARIABLE = "TSRUN_WATCHDOG_FILE";
export const WATCHDOG_INTERVAL_MS = 200;
export const questionFileOf = (file: string): string => `${file}.question`;

export interface WatchdogReport {
  /** `Date.now()` when it was written. Ages count back from then. */
  writtenAt: number;
  generation: number;
  /** Since a call last began or ended, if one ever has. */
  quietMs?: number | undefined;
  calls: Call[];
  answer?: { question: number; mainThread: MainThread } | undefined;
}

// The preload and the script may use different installations of this package.
const SHARED = Symbol.for("tsrun.watchdog");
/** Where the main thread keeps the place of a recent collective, for the watchdog to read through the inspector. */
export const CALL_SITE_KEY = "tsrun.callSite";

/** The process's watchdog, started if need be, or undefined if the agent wants none. */
export function watchdog(): Worker | undefined {
  const shared = globalThis as { [SHARED]?: Worker };
  const file = process.env[WATCHDOG_VARIABLE];
  if (file) shared[SHARED] ??= start(file);
  return shared[SHARED];
}

function start(file: string): Worker {
  const { Worker } = process.getBuiltinModule("node:worker_threads");
  const url = process.getBuiltinModule("node:url").pathToFileURL(packageFile("dist/watchdog.js")).href;
  // The thread must exist before the script can get stuck, but need not compete with the script's own loading.
  const source = `setTimeout(() => import(${JSON.stringify(url)}), ${WATCHDOG_INTERVAL_MS})`;
  const options = { eval: true, workerData: file, execArgv: [], env: {}, stdout: true, stderr: true };
  const thread = new Worker(source, options);
  thread.on("error", (error) => console.error(`tsrun: the hang watchdog of this worker failed: ${error.message}`));
  thread.unref();
  return thread;
}
