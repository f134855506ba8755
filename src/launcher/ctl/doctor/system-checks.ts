import { accessSync, constants, statfsSync } from "node:fs";
import { availableParallelism } from "node:os";
import { execaSync } from "execa";
import { codeOf } from "../../../common/errors.js";
import { type Finding, fail, ok, warn } from "./finding.js";

const MiB = 2 ** 20;
const SHARED_MEMORY_PER_WORKER = 4 * MiB;
const OPEN_FILES = { least: 256, advised: 4096 };

/** `required` is the package's own `engines.node`, such as `>=20.19`. */
export function checkNode(version: string, required: string): Finding {
  const least = required.replace(">=", "");
  if (version.localeCompare(least, "en", { numeric: true }) >= 0) return ok(`${version}`);
  return fail(`${version} is too old`, `install Node ${least} or newer`);
}

/** Free bytes, or why the folder cannot be used. */
function roomIn(folder: string): number | string {
  try {
    accessSync(folder, constants.W_OK | constants.X_OK);
    const { bavail, bsize } = statfsSync(folder);
    return bavail * bsize;
  } catch (error) {
    return codeOf(error) === "ENOENT" ? `${folder} does not exist` : `${folder} is not writable`;
  }
}

const describeRoom = (folder: string, bytes: number): string => `${Math.floor(bytes / MiB)} MiB free in ${folder}`;

export function checkSharedMemory(folder = "/dev/shm", workers = availableParallelism()): Finding {
  if (process.platform !== "linux") return ok("not used on this system");
  const room = roomIn(folder);
  const needed = workers * SHARED_MEMORY_PER_WORKER;
  if (typeof room === "number" && room >= needed) return ok(describeRoom(folder, room));
  return warn(
    `${typeof room === "number" ? describeRoom(folder, room) : room}, so ranks on this node may fall back on TCP`,
    `give it ${needed / MiB} MiB or more: --shm-size in Docker, an emptyDir with medium Memory in Kubernetes`,
  );
}

export function checkTemporaryFolder(folder: string): Finding {
  const room = roomIn(folder);
  if (typeof room === "number" && room >= MiB) return ok(describeRoom(folder, room));
  return fail(typeof room === "number" ? `${folder} is full` : room, "point TMPDIR at a writable folder with room");
}

/** Node raises its own limit as far as it may, and children inherit that. */
export function checkOpenFiles(): Finding {
  const text = execaSync("/bin/sh", ["-c", "ulimit -n"], { timeout: 10_000 }).stdout;
  const limit = text === "unlimited" ? Number.POSITIVE_INFINITY : Number(text);
  if (limit >= OPEN_FILES.advised) return ok(`the limit is ${text}`);
  return (limit < OPEN_FILES.least ? fail : warn)(
    `the limit is ${limit}, and the server needs one for every rank and node of a job`,
    `raise the hard limit to ${OPEN_FILES.advised} or more: nofile in /etc/security/limits.conf, LimitNOFILE in systemd, --ulimit nofile in Docker`,
  );
}
