// Log files are written off the main thread, so that a disk that blocks never stops the agent's heartbeats.
import { type FileHandle, mkdir, open } from "node:fs/promises";
import { dirname } from "node:path";
import { formatSeconds, within } from "../../common/deadline.js";
import { messageOf } from "../../common/errors.js";
import type { AgentLog } from "./agent-log.js";
import type { ByteString } from "./line-splitter.js";

/** With this much waiting for the disk, the workers that write to files wait too. */
const MAX_WAITING_BYTES = 8 * 2 ** 20;
const FINISH_MS = 5000;

/** Does one thing at a time, so that a blocked disk takes one of Node's four I/O threads and not all of them. */
class LogDisk {
  waitingBytes = 0;
  #queue: Promise<unknown> = Promise.resolve();

  get isFull(): boolean {
    return this.waitingBytes > MAX_WAITING_BYTES;
  }

  onceDrained(resume: () => void): void {
    void this.run(async () => resume());
  }

  run<T>(job: () => Promise<T>): Promise<T> {
    const result = this.#queue.then(job);
    this.#queue = result.catch(() => {});
    return result;
  }
}

export const logDisk = new LogDisk();

/** Waits a while for all that has been written so far. */
export async function finishLogFiles(log: AgentLog): Promise<void> {
  const written = logDisk.run(async () => {});
  await within(written, "the log files", { timeoutMs: FINISH_MS }).catch(() =>
    log.warn(`the log files are not complete after ${formatSeconds(FINISH_MS)}; still waiting for their disk`),
  );
}

/** A file that is appended to. If that fails, as on a full disk, it warns once and the job goes on. */
export class LogFile {
  #handle: FileHandle | undefined;
  #waiting: Buffer[] = [];

  constructor(
    path: string,
    private readonly log: AgentLog,
    /** What a warning calls it. */
    private readonly name = path,
  ) {
    this.#attempt(async () => {
      await mkdir(dirname(path), { recursive: true });
      this.#handle = await open(path, "a");
    });
  }

  /** The bytes are copied. */
  write(bytes: Buffer | ByteString): void {
    const copy = typeof bytes === "string" ? Buffer.from(bytes, "latin1") : Buffer.from(bytes);
    logDisk.waitingBytes += copy.length;
    if (this.#waiting.push(copy) > 1) return;
    this.#attempt(async () => {
      const all = Buffer.concat(this.#waiting.splice(0));
      try {
        await this.#handle?.appendFile(all);
      } finally {
        logDisk.waitingBytes -= all.length;
      }
    });
  }

  close(): void {
    this.#attempt(() => this.#release());
  }

  async #release(): Promise<void> {
    const handle = this.#handle;
    this.#handle = undefined;
    await handle?.close();
  }

  #attempt(action: () => Promise<void>): void {
    void logDisk.run(() =>
      action().catch(async (error) => {
        this.log.warn(`cannot write ${this.name}: ${messageOf(error)}; going on without it`);
        await this.#release().catch(() => {});
      }),
    );
  }
}
