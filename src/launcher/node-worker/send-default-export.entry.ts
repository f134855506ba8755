// Under `launch()`, a script's result is its default export or, if that is a function, what the function returns.
import { createRequire } from "node:module";
import { pathToFileURL } from "node:url";
import { agentChannel } from "../../rendezvous/agent-channel/client.js";
import { sendResult } from "./send-result.js";

async function sendDefaultExport(): Promise<void> {
  const script = await import(pathToFileURL(process.argv[1]!).href).catch(() => ({})); // Node reports its errors.
  const exported = script.default;
  if (isEmptyCommonJs(exported)) return;
  sendResult(typeof exported === "function" ? await exported(...process.argv.slice(2)) : exported);
}

/** Node gives a CommonJS script that exports nothing an empty object as its default export. */
function isEmptyCommonJs(exported: unknown): boolean {
  const isEmpty = exported?.constructor === Object && Object.keys(exported).length === 0;
  return isEmpty && Object.values(createRequire(import.meta.url).cache).some((module) => module?.exports === exported);
}

// By then Node has begun to load the script as its main module, so the import above joins that one.
if (agentChannel().connected) setImmediate(sendDefaultExport);
