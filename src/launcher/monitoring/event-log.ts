import { closeSync, mkdirSync, openSync } from "node:fs";
import { hostname } from "node:os";
import { dirname, resolve } from "node:path";
import pino from "pino";
import { messageOf } from "../../common/errors.js";
import type { Agent } from "../agent/agent.js";
import type { LaunchEvent } from "../launch-event.js";
import { UsageError } from "../options/usage-error.js";

/** Rises when a field is removed or changes its meaning. */
export const EVENT_LOG_VERSION = 1;

function levelOf(event: LaunchEvent): "info" | "warn" | "error" {
  if (event.type === "straggler") return "warn";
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

function createLogger(agent: Agent, path: string, fd: number): pino.Logger {
  const destination = pino.destination({ dest: fd, sync: true });
  const base = { version: EVENT_LOG_VERSION, jobId: agent.config.jobId, agent: { host: hostname(), pid: process.pid } };
  const logger = pino({ base, timestamp: false, formatters: { level: (level) => ({ level }) } }, destination);
  destination.on("error", ({ message }: Error) => {
    if (logger.level !== "silent") agent.log.warn(`cannot write --event-log ${path}, so it ends here: ${message}`);
    logger.level = "silent";
  });
  return logger;
}

/** Appends each of the agent's events to a file as one line of JSON, unbuffered, so that a killed agent loses none. */
export function writeEventLog(agent: Agent, file: string): void {
  const path = resolve(agent.config.cwd, file);
  const fd = open(path);
  const logger = createLogger(agent, path, fd);
  agent.on("event", (event) => logger[levelOf(event)]({ time: new Date().toISOString(), ...event }));
  agent.on("close", () => closeSync(fd));
}
