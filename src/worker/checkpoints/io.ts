// Large checkpoint files are hashed, written and checked on a thread of their own.
import { once } from "node:events";
import { stat } from "node:fs/promises";
import { Worker } from "node:worker_threads";
import { packageFile } from "../../package-file.js";
import { type FileData, type FileReport, inspectCheckpointFile, writeCheckpointFile } from "./format.js";

/** Up to this size, the work costs less than starting a thread would. */
export const SMALL_BYTES = 16 << 20;

export interface IoTask {
  path: string;
  /** What to write. Without it, the file is inspected. */
  data?: FileData;
}

export type IoReply = { result: string[] | FileReport } | { failure: string; code: string | undefined };

/** Takes over the arrays of `data`. Gives the names of the members that are not finite. */
export function writeFileData(path: string, data: FileData): Promise<string[]> {
  const buffers = [...new Set(data.runs.map((run) => run.data.buffer as ArrayBuffer))];
  const bytes = buffers.reduce((sum, buffer) => sum + buffer.byteLength, 0);
  return bytes <= SMALL_BYTES ? writeCheckpointFile(path, data) : onThread({ path, data }, buffers);
}

export async function inspectFile(path: string): Promise<FileReport> {
  return (await stat(path)).size <= SMALL_BYTES ? inspectCheckpointFile(path) : onThread({ path }, []);
}

async function onThread<Result>(workerData: IoTask, transferList: ArrayBuffer[]): Promise<Result> {
  const thread = new Worker(packageFile("dist/checkpoint-io.js"), { workerData, transferList, execArgv: [], env: {} });
  let reply: IoReply = { failure: "the thread that had the file ended early", code: undefined };
  thread.once("message", (message: IoReply) => {
    reply = message;
  });
  // The arrays are freed only as the thread ends.
  await once(thread, "exit");
  if ("failure" in reply) throw Object.assign(new Error(reply.failure), { code: reply.code });
  return (reply as { result: Result }).result;
}
