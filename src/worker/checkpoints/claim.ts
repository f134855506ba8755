// A checkpoint folder has one job as its writer. While a process writes, it has a claim: a file of its own in a hidden
// folder. It makes that file first and looks for others second, so two jobs cannot both miss each other. Between saves
// it keeps a reservation beside the checkpoint folder, since scripts list that folder and expect only checkpoints.
// Both files are touched every second. This needs no locks and compares no two machines' clocks, so it holds on NFS.
import { basename } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { codeOf } from "../../common/errors.js";
import {
  type ClaimFile,
  claimsBeside,
  claimsInside,
  createClaim,
  isAbsence,
  keepClaimsAlive,
  newClaimPath,
  readClaim,
  readClaims,
  removeClaim,
  touchClaim,
} from "./claim-files.js";
import { type Claimant, hasStartedThisProcess, isRunning, ownJobKey } from "./claimant.js";
import { isDiskFull } from "./sharing.js";

/** A claim that has not been touched for this long is a dead process's. */
const LEASE_MS = 10_000;
const POLL_MS = 250;
const ATTEMPTS = 4;

/** Every key by which this process's job has been known. It changes if the job's store moves to another node. */
export const jobKeys = new Set<string>();

export class FolderInUseError extends Error {
  readonly code = "EBUSY";

  constructor({ job, host = "another machine", pid }: Partial<Claimant>) {
    const who = `${job && job !== "none" ? `${job}, ` : ""}pid ${pid ?? "unknown"} on ${host}`;
    super(`another job (${who}) is writing checkpoints there; give each job its own folder, or wait for it to end`);
  }
}

/** This process's claim and reservation for one folder. Make one call at a time. */
export class Claim {
  #writing: string | undefined;
  #reservation: string | undefined;

  constructor(private readonly folder: string) {}

  get name(): string | undefined {
    return this.#writing && basename(this.#writing);
  }

  /** Throws if another job is alive and has the folder. Call it again to be sure that the claim has not lapsed. */
  async acquire(): Promise<void> {
    jobKeys.add(ownJobKey());
    for (let attempt = 1; ; attempt++) {
      try {
        if ((await touchClaim(this.#writing)) === undefined) await this.#startWriting();
        await this.#refuseRival();
        if ((await touchClaim(this.#reservation)) === undefined) {
          await this.#reserve();
          // NFS may have answered from a cache that there were no reservations. Making one has refreshed it.
          await this.#refuseRival().catch((error) => {
            this.dropReservation();
            throw error;
          });
        }
        return keepClaimsAlive();
      } catch (error) {
        this.stopWriting();
        // The last writer to leave removes the hidden folder, perhaps just as this one had made it.
        const mayPass = error instanceof FolderInUseError || isAbsence(error);
        if (!mayPass || attempt === ATTEMPTS) throw error;
      }
      // Two jobs that start together both step back, and then one comes first.
      await delay(POLL_MS * Math.random());
    }
  }

  /** The names of the claims of other processes that may be writing. */
  async otherWriters(): Promise<string[]> {
    return (await this.#survey()).flatMap(({ path, isReservation }) => (isReservation ? [] : basename(path)));
  }

  stopWriting(): void {
    removeClaim(this.#writing);
    this.#writing = undefined;
  }

  dropReservation(): void {
    removeClaim(this.#reservation);
    this.#reservation = undefined;
  }

  /** For a job that has finished: removes the reservations that its lost nodes left. */
  async dropJobsReservations(): Promise<void> {
    if (!this.#reservation) return;
    for (const claim of await this.#list().catch(() => [])) if (jobKeys.has(claim.jobKey)) removeClaim(claim.path);
  }

  async #startWriting(): Promise<void> {
    this.stopWriting();
    const path = newClaimPath(claimsInside(this.folder), false);
    this.#writing = path;
    await createClaim(path, this.folder).catch(async (error) => {
      // A killed save may have filled the disk. Its claims make room for this one, which can then remove its files.
      const empty = isDiskFull(error) ? await readClaim(path) : undefined;
      if (!empty) throw error;
      await this.#survey(empty.touchedMs);
      await createClaim(path, this.folder);
    });
  }

  async #reserve(): Promise<void> {
    const reserveIn = async (claims: string): Promise<void> => {
      this.dropReservation();
      this.#reservation = newClaimPath(claims, true);
      await createClaim(this.#reservation, this.folder).catch((error) => {
        this.dropReservation();
        throw error;
      });
    };
    const inside = claimsInside(this.folder);
    try {
      await reserveIn(claimsBeside(this.folder) ?? inside).catch((error) => {
        if (!isOffLimits(error)) throw error;
        return reserveIn(inside);
      });
    } catch (error) {
      // The save may yet make room, and reserves again before it ends.
      if (!isDiskFull(error)) throw error;
    }
  }

  /** Watches other jobs' claims until one shows life, or all have lapsed. */
  async #refuseRival(): Promise<void> {
    const firstSeen = new Map<string, { touchedMs: number; at: number }>();
    for (; ; await delay(POLL_MS)) {
      let isInDoubt = false;
      for (const rival of rivalsAmong(await this.#survey())) {
        const first = firstSeen.get(rival.path) ?? { touchedMs: rival.touchedMs, at: performance.now() };
        firstSeen.set(rival.path, first);
        if (isRunning(rival.claimant) || rival.touchedMs !== first.touchedMs)
          throw new FolderInUseError(rival.claimant);
        // Its time may lie in the future, if the file system's clock was set back.
        if (performance.now() - first.at > LEASE_MS) removeClaim(rival.path);
        else isInDoubt = true;
      }
      if (!isInDoubt) return;
    }
  }

  /** The other claims that may be alive. Dead processes' claims are removed. */
  async #survey(time?: number): Promise<ClaimFile[]> {
    const now = time ?? (await touchClaim(this.#writing));
    if (now === undefined) throw Object.assign(new Error("its claim to the folder was removed"), { code: "ENOENT" });
    const alive: ClaimFile[] = [];
    for (const claim of await this.#list()) {
      if (claim.path === this.#writing) continue;
      if (isRunning(claim.claimant) ?? now - claim.touchedMs < LEASE_MS) alive.push(claim);
      else removeClaim(claim.path);
    }
    return alive;
  }

  /** A writer reserves before it gives up its claim, so looking in this order cannot miss both. */
  async #list(): Promise<ClaimFile[]> {
    const inside = await readClaims(claimsInside(this.folder));
    const beside = claimsBeside(this.folder);
    if (beside === undefined) return inside;
    try {
      return [...inside, ...(await readClaims(beside))];
    } catch (error) {
      if (!isOffLimits(error)) throw error;
      return inside;
    }
  }
}

/** The folder above the checkpoint folder may be of no use. */
function isOffLimits(error: unknown): boolean {
  return ["EACCES", "EPERM", "EROFS", "ENAMETOOLONG", "ENOTDIR", "EDQUOT"].includes(codeOf(error) ?? "");
}

/**
 * A script may prepare a folder and then start a job on it, so its reservation does not count against that job. And a
 * job that has a reservation is not put off by a newcomer, which is about to find that reservation and step back.
 */
function rivalsAmong(claims: readonly ClaimFile[]): ClaimFile[] {
  const isReserved = claims.some(({ jobKey, isReservation }) => isReservation && jobKeys.has(jobKey));
  return claims.filter(
    ({ jobKey, isReservation, claimant }) =>
      !jobKeys.has(jobKey) && (isReservation ? !hasStartedThisProcess(claimant) : !isReserved),
  );
}
