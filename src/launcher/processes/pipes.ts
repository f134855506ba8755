import { closeSync, constants, openSync, rmSync } from "node:fs";
import { join } from "node:path";
import { execaSync } from "execa";
import type { ScratchFolder } from "./scratch-folder.js";

export interface Pipe {
  readFd: number;
  writeFd: number;
}

/**
 * Real pipes for workers' output. What Node and execa call a pipe is a socket, and a worker that opens /dev/stdout or
 * /dev/stderr, as shell scripts and logging set-ups do, fails on one.
 */
export class PipeSupply {
  #paths: string[] = [];
  #made = 0;

  constructor(
    private readonly folder: ScratchFolder,
    private readonly batchSize: number,
  ) {}

  /** Undefined where there is no `mkfifo`, or the file system has no named pipes. A socket must do then. */
  take(): Pipe | undefined {
    if (!this.folder.ensure()) return undefined;
    // A cleaner may have removed those that were made earlier.
    const spare = openPipe(this.#paths.pop());
    if (spare) return spare;
    this.#paths = Array.from({ length: this.batchSize }, () => join(this.folder.path, `pipe-${this.#made++}`));
    const env = { PATH: `/usr/bin:/bin:${process.env.PATH}` };
    execaSync("mkfifo", this.#paths, { stdio: "ignore", env, extendEnv: false, timeout: 10_000, reject: false });
    return openPipe(this.#paths.pop());
  }
}

function openPipe(path: string | undefined): Pipe | undefined {
  if (path === undefined) return undefined;
  let readFd: number | undefined;
  try {
    readFd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    const pipe = { readFd, writeFd: openSync(path, constants.O_WRONLY) };
    rmSync(path, { force: true });
    return pipe;
  } catch {
    if (readFd !== undefined) closeSync(readFd);
    return undefined;
  }
}
