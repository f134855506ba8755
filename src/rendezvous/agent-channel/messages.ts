// The private line between an agent and each of its workers: one JSON object a line, over an inherited socket.
import type { MonitoringMessage } from "../monitoring/telemetry.js";
import type { FromPython, ToPython } from "./python-messages.js";

/** Holds the socket's descriptor. The first of our modules to load in a worker removes it, so children never see it. */
export const CHANNEL_VARIABLE = "TSRUN_CHANNEL_FD";
export const CHANNEL_FD = 3;
export const MAX_MESSAGE_BYTES = 64 * 2 ** 20;

export type WorkerMessage =
  | MonitoringMessage
  | FromPython
  /** The preload has run, so signals that would otherwise reach Node's debugger can be sent. */
  | { type: "started" }
  /** The worker has begun to exit with a failure. Its exit handlers, and the peers they alert, may take a while. */
  | { type: "failing"; exitCode: number; time: number }
  /** `value` is what `packValue` made. */
  | { type: "result"; value: string }
  /** Whether this worker can enter the next generation without being restarted. */
  | { type: "recoverable"; recoverable: boolean; warmUp?: string[] }
  /** The first commit of a generation: the job has made progress, so a failure after it is not backed off. */
  | { type: "committed" }
  | { type: "suspended"; error?: string | undefined };

export type AgentMessage =
  | ToPython
  /** What a worker of `spawn()` is to run. `args` is what `packValue` made of an array. */
  | { type: "call"; moduleUrl: string; exportName: string; args: string }
  | { type: "suspend"; reason: string; atOnce: boolean }
  | { type: "resume"; environment: Record<string, string> }
  /** For a standby: modules to import while it waits, then the arguments and variables with which to run the script. */
  | { type: "warmUp"; modules: string[] }
  | { type: "assignRank"; args: string[]; set: Record<string, string>; unset: string[] };

export function encodeMessage(message: WorkerMessage | AgentMessage): Buffer {
  const bytes = Buffer.from(`${JSON.stringify(message)}\n`);
  if (bytes.length > MAX_MESSAGE_BYTES) throw tooLarge(`a "${message.type}" message`);
  return bytes;
}

function tooLarge(what: string): RangeError {
  const limit = `${MAX_MESSAGE_BYTES / 2 ** 20} MiB`;
  return new RangeError(`${what} between a worker and its agent is over ${limit}; pass large data through a file`);
}

/** Returns a function that turns the next bytes into messages. It throws on anything that is not one. */
export function createMessageReader<Message extends { type: string }>(): (chunk: Buffer) => Message[] {
  let parts: Buffer[] = [];
  let size = 0;
  return (chunk) => {
    const messages: Message[] = [];
    for (let start = 0; start < chunk.length; ) {
      const newline = chunk.indexOf("\n", start);
      const part = chunk.subarray(start, newline < 0 ? undefined : newline);
      size += part.length;
      if (size > MAX_MESSAGE_BYTES) throw tooLarge("a message");
      parts.push(part);
      if (newline < 0) break;
      const message = JSON.parse(Buffer.concat(parts).toString());
      if (typeof message?.type !== "string") throw new TypeError("a message must be an object with a type");
      messages.push(message);
      [parts, size, start] = [[], 0, newline + 1];
    }
    return messages;
  };
}

// node:v8 is loaded on first use, since most workers never pass a value.

/** Structured clone to text: typed arrays, maps, dates and bigints survive. */
export function packValue(value: unknown): string {
  return process.getBuiltinModule("node:v8").serialize(value).toString("base64");
}

export function unpackValue(text: string): unknown {
  return process.getBuiltinModule("node:v8").deserialize(Buffer.from(text, "base64"));
}
