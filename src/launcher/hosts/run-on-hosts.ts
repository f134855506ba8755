// `tsrun --hosts` and `--hostfile`: starts an agent on each machine over ssh, and stays with them until they have ended.

import { randomBytes, randomUUID } from "node:crypto";
import { readFile, stat } from "node:fs/promises";
import type { Endpoint } from "../../common/endpoint.js";
import { messageOf } from "../../common/errors.js";
import { numberOfSignal } from "../../common/signals.js";
import { countOf } from "../../common/wording.js";
import { packageFile } from "../../package-file.js";
import type { RunCommand } from "../cli/parse-command-line.js";
import { PASSED_SIGNALS, stopSignalsFor } from "../cli/signals.js";
import { onStopSignals } from "../cli/stop-signals.js";
import { type AgentLog, createAgentLog } from "../logs/agent-log.js";
import { openConsoles } from "../logs/console-sink.js";
import { withDefaults, withVariables } from "../options/schema.js";
import { UsageError } from "../options/usage-error.js";
import { type Host, parseHostFile, parseHosts } from "./host-list.js";
import { MergedLog } from "./merged-log.js";
import {
  agentsNeeded,
  argumentsFor,
  checkCommand,
  forwardedVariables,
  meetingFlags,
  ownsServer,
  startupScript,
} from "./plan.js";
import { CONNECTION_LOST, SshConnection } from "./ssh-connection.js";

const MAX_HOST_FILE_BYTES = 1 << 20;
/** Once the server's host has ended, the other agents end by themselves, unless they never heard why. */
const FOLLOW_MS = 5000;
/** The agents get this long to end a job that has lost too many of them, as they know better why it failed. */
const SHORTAGE_MS = 1000;
/** Beyond the workers' shutdown timeout. */
const EXIT_GRACE_MS = 15_000;

async function readHosts({ hosts, hostfile }: RunCommand["commandOptions"]): Promise<Host[]> {
  if (hosts && hostfile) throw new UsageError("give either --hosts or --hostfile, not both");
  if (hosts) return parseHosts(hosts);
  const read = async (path: string): Promise<Buffer> => {
    if ((await stat(path)).size > MAX_HOST_FILE_BYTES) throw new Error("it is over the limit of 1 MiB");
    return readFile(path);
  };
  const bytes = await read(hostfile!).catch((error) => {
    throw new UsageError(`cannot read --hostfile ${hostfile}: ${messageOf(error)}`);
  });
  return parseHostFile(bytes, hostfile!);
}

/** Gives where the first host could serve, or undefined after naming every host that is not ready. */
async function prepareAll(
  connections: SshConnection[],
  log: AgentLog,
  signal: AbortSignal,
): Promise<Endpoint | undefined> {
  const endpoints = await Promise.all(
    connections.map((connection) =>
      connection.prepared(signal).catch((error) => {
        if (!signal.aborted) log.error(`host ${connection.host}: ${messageOf(error)}`);
      }),
    ),
  );
  return endpoints.every(Boolean) && !signal.aborted ? endpoints[0]! : undefined;
}

/**
 * Calls back with the lost hosts once too few are left and all of those only wait. The server cannot know that
 * nobody else will come. An agent that is still working is left alone: the others may have ended with their work done.
 */
function watchForShortage(
  connections: SshConnection[],
  needed: number,
  merged: MergedLog,
  onShortage: (lost: string[]) => void,
): NodeJS.Timeout {
  const codes = new Map<string, number>();
  for (const { host, exited } of connections) void exited.then((code) => codes.set(host, code));
  let wasShort = false;
  const timer = setInterval(() => {
    const left = connections.filter(({ host }) => !codes.has(host));
    const lost = [...codes].flatMap(([host, code]) => (code === 0 ? [] : host));
    const isShort = connections.length - lost.length < needed && !left.some(({ host }) => merged.isWorking(host));
    if (isShort && wasShort) {
      clearInterval(timer);
      onShortage(lost);
    }
    wasShort = isShort;
  }, SHORTAGE_MS);
  return timer;
}

/** Passes this process's signals to every agent. Returns the way to stop doing so. */
function forwardSignals(
  command: RunCommand,
  log: AgentLog,
  send: (signal: NodeJS.Signals) => void,
  onStop: (signal: NodeJS.Signals) => void,
): () => void {
  const stop = stopSignalsFor(command.commandOptions.signalsToHandle);
  const stopListening = onStopSignals(stop, log, (signal) => {
    // The agents have no terminal, so they would take a hang-up for nohup's doing and ignore it.
    send(signal === "SIGHUP" && !stop.areChosen ? "SIGTERM" : signal);
    onStop(signal);
  });
  const pause = (): void => {
    send("SIGTSTP");
    process.kill(process.pid, "SIGSTOP");
  };
  const handlers = new Map<NodeJS.Signals, (signal: NodeJS.Signals) => void>([
    ...PASSED_SIGNALS.map((signal) => [signal, send] as const),
    ["SIGCONT", send],
    ["SIGTSTP", pause],
  ]);
  for (const signal of stop.signals) handlers.delete(signal);
  for (const [signal, handler] of handlers) process.on(signal, handler);
  return () => {
    stopListening();
    for (const [signal, handler] of handlers) process.off(signal, handler);
  };
}

function describeLoss(host: string, code: number): string {
  if (code === CONNECTION_LOST) return `lost the connection to host ${host}`;
  return `the agent on host ${host} ended with code ${code}`;
}

/** Resolves to the exit code. */
export async function runOnHosts(command: RunCommand): Promise<number> {
  const hosts = await readHosts(command.commandOptions);
  checkCommand(command, hosts);
  const { logLevel, logFormat, shutdownTimeout, token } = withDefaults(withVariables(command.options, process.env));
  const consoles = openConsoles(process.stdout, process.stderr);
  const log = createAgentLog(consoles.stderr, logLevel, { format: logFormat });
  const merged = new MergedLog(logFormat, logLevel, log, (line) => consoles.stderr.say(line));
  const relay = { consoles, takeLogLine: (host: string, line: string) => merged.take(host, line) };

  const env: Record<string, string> = {
    ...forwardedVariables(process.env),
    TSRUN_TOKEN: token || randomBytes(24).toString("hex"),
    TSRUN_ALLOCATION: process.env.TSRUN_ALLOCATION || randomUUID(),
  };
  if (consoles.stderr.isTerminal) env.TSRUN_TERMINAL_COLUMNS = `${process.stderr.columns || 80}`;
  const script = startupScript(process.cwd(), process.execPath, packageFile("dist/tsrun.js"));
  log.info(`connecting to ${countOf(hosts.length, "host")} over ssh`);
  const connections = hosts.map(
    ({ name }, index) =>
      new SshConnection(
        name,
        script,
        { type: "prepare", args: argumentsFor(command, hosts, index, logLevel), env },
        relay,
      ),
  );

  const timers: NodeJS.Timeout[] = [];
  const send = (signal: NodeJS.Signals): void => {
    for (const connection of connections) connection.signal(signal);
  };
  const disconnect = (): void => {
    for (const connection of connections) connection.disconnect();
  };
  const disconnectLater = (): void => void timers.push(setTimeout(disconnect, 1000 * shutdownTimeout + EXIT_GRACE_MS));
  const stopped = new AbortController();
  const releaseSignals = forwardSignals(command, log, send, (signal) => {
    stopped.abort(signal);
    disconnectLater();
  });
  try {
    const first = await prepareAll(connections, log, stopped.signal);
    if (!first) return stopped.signal.aborted ? 128 + numberOfSignal(stopped.signal.reason)! : 1;
    const flags = meetingFlags(command, first, randomUUID());
    const codes: number[] = [];
    let shortage: string | undefined;
    const needed = agentsNeeded(command, hosts, Boolean(token));
    timers.push(
      watchForShortage(connections, needed, merged, (lost) => {
        if (stopped.signal.aborted) return;
        const names = `${lost.length === 1 ? "host" : "hosts"} ${lost.join(", ")}`;
        shortage = `job failed: it needs ${countOf(needed, "node")}, but has lost ${names}`;
        send("SIGTERM");
        disconnectLater();
      }),
    );
    const ends = connections.map(async (connection, index) => {
      connection.start(flags);
      const code = await connection.exited;
      codes.push(code);
      if (index === 0 && ownsServer(command.options)) {
        timers.push(setTimeout(() => send("SIGTERM"), FOLLOW_MS));
        disconnectLater();
      }
      if (code !== 0 && !merged.hasFailed(connection.host)) log.error(describeLoss(connection.host, code));
      return code;
    });
    const [firstCode] = await Promise.all(ends);
    // The server's host knows the outcome. Under another server, whoever stayed to the end does.
    const code = ownsServer(command.options) ? firstCode! : codes.at(-1)!;
    if (shortage === undefined || code !== 128 + numberOfSignal("SIGTERM")!) return code;
    log.error(shortage);
    return 1;
  } finally {
    disconnect();
    await Promise.all(connections.map(({ exited }) => exited));
    releaseSignals();
    for (const timer of timers) clearTimeout(timer);
  }
}
