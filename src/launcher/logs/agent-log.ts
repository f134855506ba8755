import { pino } from "pino";

export const LOG_LEVELS = ["debug", "info", "warn", "error", "silent"] as const;
export const LOG_FORMATS = ["text", "json"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];
export type LogFormat = (typeof LOG_FORMATS)[number];

/** What the agent or the server itself says to the user. `fields` show only in JSON. */
export type AgentLog = Record<Exclude<LogLevel, "silent">, (message: string, fields?: object) => void>;

/** One of pino's lines. */
export interface LogRecord {
  level: number;
  time: number;
  msg: string;
}

export interface LogStyle {
  format?: LogFormat;
  /** Members of every line of JSON, beside pino's own. */
  fields?: object;
  /** The line for the text format. */
  toText?: (record: LogRecord) => string;
}

function agentText({ level, msg }: LogRecord): string {
  return `tsrun: ${level === pino.levels.values.warn ? "warning: " : ""}${showInvisible(msg)}`;
}

/** `sink.say` gets each line without its end. */
export function createAgentLog(sink: { say(line: string): void }, level: LogLevel, style: LogStyle = {}): AgentLog {
  const { format = "text", fields = {}, toText = agentText } = style;
  const write = (line: string): void => sink.say(format === "json" ? line.trimEnd() : toText(JSON.parse(line)));
  const logger = pino({ name: "tsrun", level }, { write }).child(fields);
  const at =
    (method: keyof AgentLog) =>
    (message: string, more: object = {}): void =>
      logger[method](more, message);
  return { debug: at("debug"), info: at("info"), warn: at("warn"), error: at("error") };
}

/** Controls but for tabs and line ends, spaces but for the plain one, and whatever has no width. */
const INVISIBLE = /(?![\t\n ])[\p{Cc}\p{Cf}\p{Cs}\p{Z}\p{Default_Ignorable_Code_Point}]/gu;

/** A name that was pasted, or saved on Windows, may look right and be wrong. Nor may a name drive the terminal. */
export function showInvisible(text: string): string {
  return text.replace(INVISIBLE, (character) => {
    const hex = character.codePointAt(0)!.toString(16);
    if (character === "\r") return "\\r";
    return hex.length > 4 ? `\\u{${hex}}` : `\\u${hex.padStart(4, "0")}`;
  });
}
