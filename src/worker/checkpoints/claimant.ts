// Who has claimed a checkpoint folder: which job, and which process on which machine.
import { execFileSync } from "node:child_process";
import { createHash, randomUUID } from "node:crypto";
import { readFileSync, readlinkSync } from "node:fs";
import { hostname } from "node:os";
import { isLoopback } from "../../common/endpoint.js";
import { orNothing } from "../../common/errors.js";
import { readEnvironment } from "../setup/environment.js";

export interface Claimant {
  /** The job's name, for messages. */
  job: string;
  host: string;
  pid: number;
  /** The same for processes that share a table of pids. Known only on Linux. */
  machine?: string | undefined;
  /** Tells the process from a later one with its pid. */
  startedAt?: string | undefined;
}

const LONE_PROCESS = randomUUID();
const [STATE_FIELD, PARENT_FIELD, START_FIELD] = [0, 1, 19];

/** The job that this process is a rank of, if any. */
function ownJob(): { name: string; place: string } | undefined {
  const settings = orNothing(() => readEnvironment(process.env));
  if (!settings) return undefined;
  const { store, jobId } = settings;
  // A lone task of a scheduler has no store, but has the scheduler's id.
  if (!store) return jobId === "none" ? undefined : { name: jobId, place: LONE_PROCESS };
  return { name: jobId, place: `${isLoopback(store.host) ? ownLoopback() : store.host}:${store.port}` };
}

/** Containers may share a host name, and yet each have the same port to itself. */
function ownLoopback(): string {
  return [hostname(), orNothing(bootId), orNothing(() => readlinkSync("/proc/self/ns/net"))].join();
}

function bootId(): string {
  return readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim();
}

/** Lasts through restarts. Two jobs that are alive at once differ in their names or their stores, so it differs. */
export function ownJobKey(): string {
  return createHash("sha256")
    .update(JSON.stringify(ownJob() ?? LONE_PROCESS))
    .digest("hex")
    .slice(0, 16);
}

function ownMachine(): string | undefined {
  // A process in a new pid namespace may still see the /proc of the old one, where its pids mean other processes.
  const isOwnTable = orNothing(() => readlinkSync("/proc/self")) === String(process.pid);
  return isOwnTable ? orNothing(() => `${bootId()} ${readlinkSync("/proc/self/ns/pid")}`) : undefined;
}

function statOf(pid: number): string[] | undefined {
  const text = orNothing(() => readFileSync(`/proc/${pid}/stat`, "utf8"));
  return text?.slice(text.lastIndexOf(")") + 2).split(" ");
}

export function ownClaimant(): Claimant {
  const { pid } = process;
  const startedAt = statOf(pid)?.[START_FIELD];
  return { job: ownJob()?.name ?? "none", host: hostname(), pid, machine: ownMachine(), startedAt };
}

/** Whether the claimant is this process, its parent, or an earlier ancestor. */
export function hasStartedThisProcess({ host, machine, pid }: Partial<Claimant>): boolean {
  if (machine !== ownMachine() || (machine === undefined && host !== hostname())) return false;
  // Without its own /proc, a Linux process cannot tell whose pid that is.
  if (machine === undefined && process.platform === "linux") return false;
  for (let ancestor = process.pid; ancestor > 0; ancestor = parentOf(ancestor)) if (ancestor === pid) return true;
  return false;
}

/** NaN if it is not known. */
function parentOf(pid: number): number {
  if (pid === process.pid) return process.ppid;
  if (process.platform === "linux") return Number(statOf(pid)?.[PARENT_FIELD]);
  const ask = (): string => execFileSync("ps", ["-o", "ppid=", "-p", String(pid)], { encoding: "utf8", timeout: 5000 });
  return Number(orNothing(ask));
}

/** Undefined if this machine cannot tell. */
export function isRunning({ machine, pid, startedAt }: Partial<Claimant>): boolean | undefined {
  if (machine === undefined || machine !== ownMachine() || typeof pid !== "number" || pid < 1) return undefined;
  const stat = statOf(pid);
  if (stat) return stat[STATE_FIELD] !== "Z" && stat[START_FIELD] === startedAt;
  try {
    process.kill(pid, 0);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ESRCH") return false;
  }
  // /proc may hide other users' processes.
  return undefined;
}
