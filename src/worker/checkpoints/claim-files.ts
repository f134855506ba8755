// The files that say who is using a checkpoint folder: where they are, and how they are made, renewed and read.
import { randomBytes } from "node:crypto";
import { readFileSync, realpathSync, rmdirSync, rmSync, statfsSync, statSync } from "node:fs";
import { chmod, mkdir, open, readdir, writeFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { Worker } from "node:worker_threads";
import { codeOf, orNothing } from "../../common/errors.js";
import { type Claimant, ownClaimant, ownJobKey } from "./claimant.js";

const CLAIMS_NAME = ".tsrun-writers";
const RESERVATION_SUFFIX = ".reserved";
const RENEW_MS = 1000;
const TMPFS = 0x01021994;

/**
 * A thread renews the claims, since a step may keep the main one busy for longer than the lease. It drops a claim whose
 * checkpoint folder has been removed.
 */
const RENEWER = `
const fs = process.getBuiltinModule("node:fs");
const { dirname } = process.getBuiltinModule("node:path");
let claims = [];
process.getBuiltinModule("node:worker_threads").parentPort.on("message", (list) => { claims = list; });
setInterval(() => {
  for (const [path, folder] of claims) {
    try {
      if (fs.statSync(folder, { throwIfNoEntry: false })) fs.writeFileSync(path, "{", { flag: "r+" });
      else { fs.rmSync(path); fs.rmdirSync(dirname(path)); }
    } catch {}
  }
}, ${RENEW_MS});`;

export interface ClaimFile {
  path: string;
  jobKey: string;
  /** A reservation keeps other jobs away between saves. Any other claim is that of a process that is writing. */
  isReservation: boolean;
  claimant: Partial<Claimant>;
  touchedMs: number;
}

export function claimsInside(folder: string): string {
  return join(folder, CLAIMS_NAME);
}

/** Undefined for a mount point that other machines may share, since what lies beside it is each machine's own. */
export function claimsBeside(folder: string): string | undefined {
  const real = realpathSync(folder);
  const parent = dirname(real);
  const isMountPoint = statSync(parent).dev !== statSync(real).dev || isBindMount(real);
  if (parent === real || (isMountPoint && statfsSync(real).type !== TMPFS)) return undefined;
  return join(parent, `.${basename(real)}${CLAIMS_NAME}`);
}

function isBindMount(path: string): boolean {
  const escaped = path.replace(
    /[ \t\n\\]/g,
    (character) => `\\${character.charCodeAt(0).toString(8).padStart(3, "0")}`,
  );
  const mounts = orNothing(() => readFileSync("/proc/self/mountinfo", "utf8")) ?? "";
  return mounts.split("\n").some((line) => line.split(" ")[4] === escaped);
}

/** This process's claims, each with its checkpoint folder. */
const held = new Map<string, string>();
let renewer: Worker | undefined;

export function newClaimPath(claims: string, isReservation: boolean): string {
  return join(claims, `${ownJobKey()}-${randomBytes(6).toString("hex")}${isReservation ? RESERVATION_SUFFIX : ""}`);
}

/** Even if this fails, `removeClaim` must follow. */
export async function createClaim(path: string, folder: string): Promise<void> {
  if (!process.listeners("exit").includes(removeAllClaims)) process.on("exit", removeAllClaims);
  held.set(path, folder);
  try {
    await mkdir(dirname(path));
    // Whoever may write checkpoints must be able to remove a dead job's claim.
    await chmod(dirname(path), statSync(folder).mode & 0o2777).catch(() => {});
  } catch (error) {
    if (codeOf(error) !== "EEXIST") throw error;
  }
  await writeFile(path, JSON.stringify(ownClaimant()));
}

/** Renews every claim that this process has made so far, until it is removed. */
export function keepClaimsAlive(): void {
  if (!renewer) {
    renewer = new Worker(RENEWER, { eval: true, execArgv: [], env: {} });
    // If the thread fails, the claims lapse, which the next save finds.
    renewer.on("error", () => {}).unref();
  }
  renewer.postMessage([...held]);
}

/** Synchronous, so that it can run as the process exits. The last to leave removes the hidden folder. */
export function removeClaim(path: string | undefined): void {
  if (path === undefined) return;
  held.delete(path);
  orNothing(() => rmSync(path, { force: true }));
  orNothing(() => rmdirSync(dirname(path)));
  if (held.size > 0) renewer?.postMessage([...held]);
  else {
    void renewer?.terminate();
    renewer = undefined;
  }
}

function removeAllClaims(): void {
  for (const path of held.keys()) removeClaim(path);
}

/** Gives the time by the file system's clock, or undefined if another job has taken the claim for dead. */
export async function touchClaim(path: string | undefined): Promise<number | undefined> {
  if (path === undefined) return undefined;
  await writeFile(path, "{", { flag: "r+" }).catch(ignoreAbsence);
  return (await readClaim(path))?.touchedMs;
}

export async function readClaims(claims: string): Promise<ClaimFile[]> {
  const names = (await readdir(claims).catch(ignoreAbsence)) ?? [];
  // NFS renames a file that is removed while open to `.nfs…`.
  const files = names.filter((name) => !name.startsWith(".")).map((name) => readClaim(join(claims, name)));
  return (await Promise.all(files)).filter((file) => file !== undefined);
}

/** Opening a file makes NFS ask the server for its time, where `stat` would answer from a cache. */
export async function readClaim(path: string): Promise<ClaimFile | undefined> {
  const file = await open(path, "r").catch(ignoreAbsence);
  if (!file) return undefined;
  try {
    const [text, { mtimeMs }] = [await file.readFile("utf8"), await file.stat()];
    return {
      path,
      jobKey: basename(path).split("-")[0]!,
      isReservation: path.endsWith(RESERVATION_SUFFIX),
      claimant: orNothing(() => JSON.parse(text)) ?? {},
      touchedMs: mtimeMs,
    };
  } catch (error) {
    return ignoreAbsence(error);
  } finally {
    await file.close().catch(ignoreAbsence);
  }
}

/** NFS says ESTALE of a file that another machine has removed. */
export function isAbsence(error: unknown): boolean {
  return codeOf(error) === "ENOENT" || codeOf(error) === "ESTALE";
}

export function ignoreAbsence(error: unknown): undefined {
  if (!isAbsence(error)) throw error;
  return undefined;
}
