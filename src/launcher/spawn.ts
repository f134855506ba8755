import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { checkNoMoreArguments } from "../common/arguments.js";
import { messageOf } from "../common/errors.js";
import { didYouMean } from "../common/wording.js";
import { packageFile } from "../package-file.js";
import { type AgentMessage, encodeMessage, packValue } from "../rendezvous/agent-channel/messages.js";
import { createAgent } from "./agent/create-agent.js";
import { runToEnd } from "./launch.js";
import type { LaunchOptions } from "./options/launch-options.js";
import { parseOptions } from "./options/schema.js";
import { LAUNCH_OPTIONS } from "./options/table.js";
import { UsageError } from "./options/usage-error.js";
import { isObject } from "./options/values.js";

type Shared =
  "maxRestarts" | "shutdownTimeout" | "hangTimeout" | "env" | "cwd" | "signal" | "onEvent" | "stdout" | "stderr";
type Logging =
  "logDir" | "redirects" | "tee" | "localRanksFilter" | "logLinePrefixTemplate" | "logLevel" | "logFormat" | "eventLog";

export interface SpawnOptions extends Pick<LaunchOptions, Shared | Logging> {
  /** How many ranks. Default 1. */
  nprocs?: LaunchOptions["nprocPerNode"];
  /** The name of the function. Default `default`. */
  exportName?: string;
  /** Passed after the rank, by structured clone. */
  args?: readonly unknown[];
}

/** Calls a module's function as `fn(rank, ...args)` in `nprocs` new processes, and resolves to what each returns. */
export async function spawn<Result = unknown>(
  module: string | URL,
  options: SpawnOptions = {},
  ...extra: never[]
): Promise<Result[]> {
  checkNoMoreArguments("spawn(module, options)", extra);
  checkNames(options);
  const { nprocs, exportName = "default", args = [], ...shared } = options;
  if (typeof exportName !== "string") throw new UsageError("option exportName must be the name of a function");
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

/** It also takes those of `launch()`'s options that its type leaves out, but for `entrypoint`. */
function checkNames(options: unknown): void {
  if (!isObject(options) || Array.isArray(options))
    throw new UsageError("the options must be an object, such as { nprocs: 2 }");
  const known = ["nprocs", "exportName", ...Object.keys(LAUNCH_OPTIONS).filter((name) => name !== "entrypoint")];
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown !== undefined) throw new UsageError(`unknown option ${unknown}${didYouMean(unknown, known)}`);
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
