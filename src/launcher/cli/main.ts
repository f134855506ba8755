import { throwIfOutOfDescriptors } from "../../common/descriptors.js";
import { messageOf } from "../../common/errors.js";
import { packageVersion } from "../../package-file.js";
import type { Outcome } from "../../rendezvous/protocol.js";
import { createAgent } from "../agent/create-agent.js";
import { SUPERVISOR_VARIABLE } from "../hosts/protocol.js";
import { createAgentLog } from "../logs/agent-log.js";
import { writeErrorFile } from "../logs/error-file.js";
import { summarize } from "../logs/summary.js";
import { UsageError } from "../options/usage-error.js";
import { help } from "./flags.js";
import { parseCommandLine, type RunCommand } from "./parse-command-line.js";
import { noticesOfChangedVariables, refuseChangedArguments } from "./raw-bytes.js";
import { handleSignals, holdPassedSignals } from "./signals.js";
import { abandonOutputSoon } from "./stop-signals.js";

/** Resolves to the exit code. */
export async function main(argv: readonly string[]): Promise<number> {
  holdPassedSignals();
  for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {});
  let format = process.env.TSRUN_LOG_FORMAT;
  try {
    refuseChangedArguments(argv);
    if (process.env[SUPERVISOR_VARIABLE]) return await (await import("../hosts/supervisor.js")).supervise();
    const commandLine = parseCommandLine(argv, process.env);
    if (commandLine.action === "run") format = commandLine.options.logFormat ?? format;
    if (commandLine.action === "run") return await (hasHosts(commandLine) ? runOnHosts(commandLine) : run(commandLine));
    process.stdout.write(`${commandLine.action === "help" ? await help() : packageVersion()}\n`);
    return 0;
  } catch (error) {
    const stderr = { say: (line: string) => process.stderr.write(`${line}\n`) };
    createAgentLog(stderr, "error", { format: format === "json" ? format : "text" }).error(describeError(error));
    return error instanceof UsageError ? 2 : 1;
  }
}

/** Whatever is opened when the descriptors have run out fails, and is seldom at fault itself. */
function describeError(error: unknown): string {
  try {
    if (!messageOf(error).includes("file descriptors")) throwIfOutOfDescriptors(error, "the agent");
    return messageOf(error);
  } catch (named) {
    return messageOf(named);
  }
}

function hasHosts({ commandOptions }: RunCommand): boolean {
  return Boolean(commandOptions.hosts || commandOptions.hostfile);
}

async function runOnHosts(command: RunCommand): Promise<number> {
  return (await import("../hosts/run-on-hosts.js")).runOnHosts(command);
}

async function run({ options, commandOptions, notices }: RunCommand): Promise<number> {
  const { signalsToHandle: stopSignals, runPath } = commandOptions;
  const env = { TORCHELASTIC_SIGNALS_TO_HANDLE: stopSignals?.join(",") };
  const agent = await createAgent({ ...options, env }, { runPath });
  for (const notice of [...notices, ...noticesOfChangedVariables()]) agent.log.warn(notice);
  handleSignals(agent, stopSignals);

  const outcome = await agent.run();
  if (outcome.status !== "succeeded") agent.log.error(summarize(outcome));
  if (outcome.status === "cancelled") abandonOutputSoon(outcome.exitCode);
  if (outcome.status === "failed") recordForParent(outcome, agent.log.warn);
  return outcome.exitCode;
}

function recordForParent({ failures: [first], reason, exitCode }: Outcome, warn: (message: string) => void): void {
  const path = process.env.TORCHELASTIC_ERROR_FILE;
  if (!path) return;
  const message = first?.message ? `${reason}\n${first.message}` : reason;
  try {
    writeErrorFile(path, { message, stack: first?.message ?? "", time: first?.time ?? Date.now() }, exitCode);
  } catch (error) {
    warn(`cannot write TORCHELASTIC_ERROR_FILE: ${messageOf(error)}`);
  }
}
