import { close, mkdirSync, openSync } from "node:fs";
import { hostname } from "node:os";
import { dirname, resolve } from "node:path";
import pino from "pino";
import { messageOf } from "../../common/errors.js";
import type { Agent } from "../agent/agent.js";
import type { LaunchEvent } from "../launch-event.js";
import { toByteString } from "../logs/line-splitter.js";
import { LogFile } from "../logs/log-file.js";
import { UsageError } from "../options/usage-error.js";

/** Rises when a field is removed or changes its meaning. */
export const EVENT_LOG_VERSION = 1;

function levelOf(event: LaunchEvent): "info" | "warn" | "error" {
  if (event.type === "straggler" || event.type === "setAside") return "warn";
  const isFailure = ("failure" in event && event.failure) || (event.type === "ended" && event.status === "failed");
  return isFailure ? "error" : "info";
}

function open(path: string): number {
  try {
    mkdirSync(dirname(path), { recursive: true });
    return openSync(path, "a");
  } catch (cause) {
    throw new UsageError(`cannot write --event-log ${path}: ${messageOf(cause)}; choose another file`);
  }
}

/** Appends each of the agent's events to a file as one line of JSON, as soon as the disk takes it. */
export function writeEventLog(agent: Agent, name: string): void {
  const path = resolve(agent.config.cwd, name);
  // Shows at once that the file can be written. It stays open, or the reader of a named pipe would see its end.
  const fd = open(path);
  const file = new LogFile(path, agent.log, `--event-log ${path}`);
  const base = { version: EVENT_LOG_VERSION, jobId: agent.config.jobId, agent: { host: hostname(), pid: process.pid } };
  const logger = pino(
    { base, timestamp: false, formatters: { level: (level) => ({ level }) } },
    { write: (line) => file.write(toByteString(line)) },
  );
  agent.on("event", (event) => logger[levelOf(event)]({ time: new Date().toISOString(), ...event }));
  agent.on("close", () => {
    file.close();
    close(fd, () => {});
  });
}
