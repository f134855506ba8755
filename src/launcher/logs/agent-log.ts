import type { ConsoleSink } from "./console-sink.js";

export const LOG_LEVELS = ["debug", "info", "warn", "error", "silent"] as const;
export const LOG_FORMATS = ["text", "json"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** What the agent itself says to the user. */
export type AgentLog = Record<Exclude<LogLevel, "silent">, (message: string) => void>;

export function createAgentLog(sink: ConsoleSink, least: LogLevel): AgentLog {
  const at = (level: LogLevel, label: string) => (message: string) => {
    if (LOG_LEVELS.indexOf(level) >= LOG_LEVELS.indexOf(least)) sink.say(`tsrun: ${label}${message}`);
  };
  return { debug: at("debug", ""), info: at("info", ""), warn: at("warn", "warning: "), error: at("error", "") };
}
