import { lstatSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { mkdir } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { messageOf } from "../../common/errors.js";
import type { AgentLog } from "../logs/agent-log.js";

const FALLBACKS = ["/tmp", "/var/tmp", "/dev/shm"];
const CHECK_MS = 1000;
const PRIVATE = { mode: 0o700, recursive: true };

/** The agent's temporary folder, for pipes, error files and heartbeat files. It comes back if a cleaner removes it. */
export class ScratchFolder {
  readonly path: string;
  readonly #timer: NodeJS.Timeout;
  #check: Promise<unknown> | undefined;

  constructor(name: string, log: AgentLog) {
    const preferred = resolve(tmpdir(), name);
    const fault = tryToMake(preferred);
    const fallback = fault && FALLBACKS.map((parent) => join(parent, name)).find((path) => !tryToMake(path));
    this.path = fallback || preferred;
    if (fault) {
      const result = fallback ? `using ${dirname(fallback)} instead` : "workers get no error or heartbeat files";
      log.warn(`cannot write in the temporary folder ${tmpdir()} (${fault}); ${result}; set TMPDIR to choose another`);
    }
    this.#timer = setInterval(() => {
      this.#check ??= mkdir(this.path, PRIVATE)
        .catch(() => {})
        .then(() => {
          this.#check = undefined;
        });
    }, CHECK_MS).unref();
  }

  /** Whether the folder is there now, and ours: once it has been removed, another user can take its name. */
  ensure(): boolean {
    try {
      mkdirSync(this.path, PRIVATE);
      const stats = lstatSync(this.path);
      return stats.isDirectory() && (stats.mode & 0o022) === 0 && stats.uid === process.geteuid?.();
    } catch {
      return false;
    }
  }

  async remove(): Promise<void> {
    clearInterval(this.#timer);
    await this.#check;
    removeQuietly(this.path);
  }
}

/** Says what went wrong, if anything did. A full disk may take a folder and still refuse a file. */
function tryToMake(path: string): string | undefined {
  try {
    mkdirSync(path, { mode: 0o700 });
    writeFileSync(join(path, "pid"), `${process.pid}\n`);
    return undefined;
  } catch (error) {
    removeQuietly(path);
    return messageOf(error);
  }
}

function removeQuietly(path: string): void {
  try {
    rmSync(path, { recursive: true, force: true });
  } catch {
    // It was never made, or its disk has gone. Neither should change the job's result.
  }
}
