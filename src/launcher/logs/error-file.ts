import { writeFileSync } from "node:fs";
import { readFile, stat } from "node:fs/promises";

const MAX_FILE_BYTES = 4 * 2 ** 20;

export interface RecordedError {
  /** The error's class and text. */
  message: string;
  stack: string;
  /** When the file was written, which is finer than the whole seconds inside it. */
  time: number;
}

/** Reads both layouts that PyTorch writes. A missing or malformed file counts as none. */
export async function readErrorFile(path: string): Promise<RecordedError | undefined> {
  try {
    const { size, mtimeMs } = await stat(path);
    if (size > MAX_FILE_BYTES) return undefined;
    const { message } = JSON.parse(await readFile(path, "utf8"));
    const [text, stack] = typeof message === "string" ? [message] : [message.message, message.extraInfo?.py_callstack];
    if (typeof text !== "string") return undefined;
    return { message: text, stack: typeof stack === "string" ? stack : "", time: Math.round(mtimeMs) };
  } catch {
    return undefined;
  }
}

/** Records why the job failed, for whatever started this agent and gave it an error file of its own. */
export function writeErrorFile(path: string, error: RecordedError, errorCode: number): void {
  const extraInfo = { py_callstack: error.stack, timestamp: String(Math.floor(error.time / 1000)) };
  writeFileSync(path, JSON.stringify({ message: { message: error.message, extraInfo, errorCode } }, null, 2));
}
