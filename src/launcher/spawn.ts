import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { messageOf } from "../common/errors.js";
import { packageFile } from "../package-file.js";
import { type AgentMessage, encodeMessage, packValue } from "../rendezvous/agent-channel/messages.js";
import { createAgent } from "./agent/create-agent.js";
import type { LaunchOptions } from "./options/launch-options.js";
import { parseOptions } from "./options/schema.js";
import { UsageError } from "./options/usage-error.js";
import { runToEnd } from "./run-to-end.js";

type Shared =
  "maxRestarts" | "shutdownTimeout" | "hangTimeout" | "env" | "cwd" | "signal" | "onEvent" | "stdout" | "stderr";
type Logging = "logDir" | "redirects" | "tee" | "localRanksFilter" | "logLinePrefixTemplate" | "logLevel" | "eventLog";

export interface SpawnOptions extends Pick<LaunchOptions, Shared | Logging> {
  /** How many ranks. Default 1. */
  nprocs?: LaunchOptions["nprocPerNode"];
  /** The name of the function. Default `default`. */
  exportName?: string;
  /** Passed after the rank, by structured clone. */
  args?: readonly unknown[];
}

/** Calls a module's function as `fn(rank, ...args)` in `nprocs` new processes, and resolves to what each returns. */
export async function spawn<Result = unknown>(module: string | URL, options: SpawnOptions = {}): Promise<Result[]> {
  const { nprocs, exportName = "default", args = [], ...shared } = options;
  const entrypoint = typeof module === "string" && module.startsWith("file://") ? new URL(module) : module;
  const labels: Record<string, string> = { entrypoint: "the module", nprocPerNode: "option nprocs" };
  const parsed = parseOptions(
    { nprocPerNode: nprocs, ...shared, entrypoint, standalone: true },
    (key) => labels[key] ?? `option ${key}`,
  );
  const moduleUrl = pathToFileURL(resolve(parsed.cwd ?? ".", parsed.entrypoint ?? "")).href;
  const call = describeCall(moduleUrl, exportName, args);
  const agent = await createAgent(parsed, { runner: packageFile("dist/call-export.js") });
  agent.on("worker", (worker) => worker.process.send(call));
  return (await runToEnd<Result>(agent)).results;
}

function describeCall(moduleUrl: string, exportName: string, args: readonly unknown[]): AgentMessage {
  if (!Array.isArray(args)) throw new UsageError("option args must be an array");
  try {
    const call: AgentMessage = { type: "call", moduleUrl, exportName, args: packValue(args) };
    encodeMessage(call);
    return call;
  } catch (cause) {
    throw new UsageError(`option args cannot be sent to the workers: ${messageOf(cause)}`, { cause });
  }
}
