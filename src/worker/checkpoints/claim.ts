// A checkpoint folder has one job as its writer. Each process that writes keeps a file of its own in a hidden folder,
// and touches it every second. It makes that file first and looks for others second, so two jobs cannot both miss each
// other. This needs no locks and compares no two machines' clocks, which is why it holds on NFS.
import { randomBytes } from "node:crypto";
import { readdirSync, rmdirSync, rmSync } from "node:fs";
import { mkdir, open, readdir, rm, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { Worker } from "node:worker_threads";
import { codeOf, orNothing } from "../../common/errors.js";
import { type Claimant, isRunning, ownClaimant, ownJobKey } from "./claimant.js";

const CLAIMS_FOLDER = ".tsrun-writers";
const RENEW_MS = 1000;
/** A claim that has not been touched for this long is a dead process's. */
const LEASE_MS = 10_000;
const POLL_MS = 250;
const ATTEMPTS = 4;

/** A thread renews the claim, since a step may keep the main one busy for longer than the lease. */
const RENEWER = `
const { writeFileSync } = process.getBuiltinModule("node:fs");
const { workerData } = process.getBuiltinModule("node:worker_threads");
setInterval(() => { try { writeFileSync(workerData, "{", { flag: "r+" }); } catch {} }, ${RENEW_MS});`;

/** Every key by which this process's job has been known. It changes if the job's store moves to another node. */
export const jobKeys = new Set<string>();

interface ClaimFile {
  path: string;
  isOwnJob: boolean;
  claimant: Partial<Claimant>;
  touchedMs: number;
}

export class FolderInUseError extends Error {
  readonly code = "EBUSY";

  constructor({ job, host = "another machine", pid }: Partial<Claimant>) {
    const who = `${job && job !== "none" ? `${job}, ` : ""}pid ${pid ?? "unknown"} on ${host}`;
    super(`another job (${who}) is writing checkpoints there; give each job its own folder, or wait for it to end`);
  }
}

/** This process's claim to one folder. Make one call at a time. */
export class Claim {
  readonly #folder: string;
  #path: string | undefined;
  #renewer: Worker | undefined;

  constructor(checkpointFolder: string) {
    this.#folder = join(checkpointFolder, CLAIMS_FOLDER);
  }

  get name(): string | undefined {
    return this.#path && basename(this.#path);
  }

  /** Throws if another job is alive and has the folder. Call it again to be sure that the claim has not lapsed. */
  async acquire(): Promise<void> {
    if (this.#path && (await this.#touch()) !== undefined) return;
    this.release();
    jobKeys.add(ownJobKey());
    for (let attempt = 1; ; attempt++) {
      try {
        await this.#create();
        const rival = await this.#findRival();
        if (rival) throw new FolderInUseError(rival.claimant);
        return;
      } catch (error) {
        this.release();
        // The last writer to leave removes the hidden folder, perhaps just as this one had made it.
        const mayPass = error instanceof FolderInUseError || codeOf(error) === "ENOENT";
        if (!mayPass || attempt === ATTEMPTS) throw error;
      }
      // Two jobs that start together both step back, and then one comes first.
      await delay(POLL_MS * Math.random());
    }
  }

  keepAlive(): void {
    if (!this.#path || this.#renewer) return;
    this.#renewer = new Worker(RENEWER, { eval: true, workerData: this.#path, execArgv: [], env: {} });
    // If the thread fails, the claim lapses, which the next `acquire` finds.
    this.#renewer.on("error", () => {}).unref();
  }

  /** The names of the claims of other processes that may be alive. Dead processes' claims are removed. */
  async others(): Promise<string[]> {
    return (await this.#survey()).map(({ path }) => basename(path));
  }

  /** Synchronous, so that it can run as the process exits. */
  readonly release = (): void => {
    const path = this.#path;
    if (!path) return;
    void this.#renewer?.terminate();
    this.#path = this.#renewer = undefined;
    held.delete(this);
    orNothing(() => rmSync(path, { force: true }));
    orNothing(() => rmdirSync(this.#folder));
  };

  /** For a job that has finished: also removes the claims that its lost nodes left. */
  releaseForJob(): void {
    if (!this.#path) return;
    for (const name of orNothing(() => readdirSync(this.#folder)) ?? []) {
      if (isOwnJob(name)) orNothing(() => rmSync(join(this.#folder, name)));
    }
    this.release();
  }

  async #create(): Promise<void> {
    await mkdir(this.#folder).catch((error) => {
      if (codeOf(error) !== "EEXIST") throw error;
    });
    this.#path = join(this.#folder, `${ownJobKey()}-${randomBytes(6).toString("hex")}`);
    if (!process.listeners("exit").includes(releaseAll)) process.on("exit", releaseAll);
    held.add(this);
    await writeFile(this.#path, JSON.stringify(ownClaimant()), { flag: "wx" });
  }

  /** Gives the time by the file system's clock, or undefined if another job has taken this claim for dead. */
  async #touch(): Promise<number | undefined> {
    await writeFile(this.#path!, "{", { flag: "r+" }).catch(ignoreAbsence);
    return (await readClaim(this.#path!))?.touchedMs;
  }

  /** Watches other jobs' claims until one shows life, or all have lapsed. */
  async #findRival(): Promise<ClaimFile | undefined> {
    const firstSeen = new Map<string, { touchedMs: number; at: number }>();
    for (; ; await delay(POLL_MS)) {
      const rivals = (await this.#survey()).filter((claim) => !claim.isOwnJob);
      if (rivals.length === 0) return undefined;
      for (const rival of rivals) {
        const first = firstSeen.get(rival.path) ?? { touchedMs: rival.touchedMs, at: performance.now() };
        firstSeen.set(rival.path, first);
        if (isRunning(rival.claimant) || rival.touchedMs !== first.touchedMs) return rival;
        // Its time may lie in the future, if the file system's clock was set back.
        if (performance.now() - first.at > LEASE_MS) await rm(rival.path, { force: true });
      }
    }
  }

  async #survey(): Promise<ClaimFile[]> {
    const now = await this.#touch();
    if (now === undefined) throw Object.assign(new Error("its claim to the folder was removed"), { code: "ENOENT" });
    // NFS renames a file that is removed while open to `.nfs…`.
    const names = (await readdir(this.#folder)).filter((name) => name !== this.name && !name.startsWith("."));
    const alive: ClaimFile[] = [];
    for (const claim of await Promise.all(names.map((name) => readClaim(join(this.#folder, name))))) {
      if (!claim) continue;
      if (isRunning(claim.claimant) ?? now - claim.touchedMs < LEASE_MS) alive.push(claim);
      else await rm(claim.path, { force: true });
    }
    return alive;
  }
}

const held = new Set<Claim>();

function releaseAll(): void {
  for (const claim of held) claim.release();
}

function isOwnJob(claimName: string): boolean {
  return jobKeys.has(claimName.split("-")[0]!);
}

/** Opening a file makes NFS ask the server for its time, where `stat` would answer from a cache. */
async function readClaim(path: string): Promise<ClaimFile | undefined> {
  const file = await open(path, "r").catch(ignoreAbsence);
  if (!file) return undefined;
  try {
    const [text, { mtimeMs }] = [await file.readFile("utf8"), await file.stat()];
    const claimant = orNothing(() => JSON.parse(text)) ?? {};
    return { path, isOwnJob: isOwnJob(basename(path)), claimant, touchedMs: mtimeMs };
  } catch (error) {
    return ignoreAbsence(error);
  } finally {
    await file.close().catch(ignoreAbsence);
  }
}

/** NFS says ESTALE of a file that another machine has removed. */
export function ignoreAbsence(error: unknown): undefined {
  if (codeOf(error) !== "ENOENT" && codeOf(error) !== "ESTALE") throw error;
  return undefined;
}
