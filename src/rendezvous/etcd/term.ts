import { randomUUID } from "node:crypto";
import { hostname } from "node:os";
import { setTimeout as delay } from "node:timers/promises";
import { within } from "../../common/deadline.js";
import type { JobRecord } from "../job-host.js";
import type { Journal, RendezvousServer } from "../server.js";
import type { Gateway } from "./gateway.js";
import type { JobKeys, Snapshot } from "./job-keys.js";
import { Lease } from "./lease.js";
import type { StoredLeader, StoredRecord } from "./stored.js";

export interface Candidacy {
  gateway: Gateway;
  keys: JobKeys;
  /** Where others can reach this agent. */
  address: string;
  leaseSeconds: number;
  /** How long the record outlives its last host. */
  recordSeconds: number;
  /** Aborts when the agent begins to leave the job. */
  leaving: AbortSignal;
  listen(journal: Journal): Promise<RendezvousServer>;
}

const RETRY_MS = 100;
/** A host that cannot tell etcd by then leaves its lease to run out. */
const RESIGN_TIMEOUT_MS = 4000;
const REASON_LENGTH_KEPT = 8192;
const FAILURES_KEPT = 8;

/** One agent's time as host. Its server announces nothing that etcd has not accepted from this very term. */
export class Term implements Journal {
  server!: RendezvousServer;
  #leader!: StoredLeader;
  #recordRevision = "0";
  #writing: Promise<unknown> = Promise.resolve();
  #isClosing = false;
  #hasSuccessors = false;

  /** Resolves to undefined if another agent won. */
  static async campaign(candidacy: Candidacy, seen: Snapshot, inherited?: StoredRecord): Promise<Term | undefined> {
    const { runId = randomUUID(), generation = 0, restarts = 0 } = inherited ?? {};
    const recordLease = await Lease.grant(candidacy.gateway, candidacy.recordSeconds);
    let office: Lease | undefined;
    let term: Term | undefined;
    try {
      office = await Lease.grant(candidacy.gateway, candidacy.leaseSeconds);
      term = new Term(candidacy, { runId, generation, restarts }, office, recordLease);
      if (await term.#takeOffice(seen)) return term;
    } catch (error) {
      // The claim may have gone through, and then revoking the record's lease would delete the record.
      recordLease.abandon();
      await Promise.all([office?.revoke(), term?.server?.close()]);
      throw error;
    }
    recordLease.abandon();
    await Promise.all([office.revoke(), term.server.close()]);
    return undefined;
  }

  private constructor(
    private readonly candidacy: Candidacy,
    /** The record as etcd last accepted it. */
    public initial: StoredRecord,
    private readonly office: Lease,
    private readonly recordLease: Lease,
  ) {}

  /** Aborts, with the cause, when this agent stops being the host. */
  get ended(): AbortSignal {
    return this.office.ended;
  }

  async save(record: JobRecord): Promise<void> {
    const isNewGeneration = record.generation > this.initial.generation;
    if (this.#isClosing || (isNewGeneration && this.candidacy.leaving.aborted && !record.outcome)) {
      this.#hasSuccessors ||= isNewGeneration;
      throw new Error("this host is leaving, so the next generation is for its successor to start");
    }
    // etcd takes at most 1.5 MiB, and only nodes that miss the end ever read the outcome from there.
    const outcome = record.outcome && {
      ...record.outcome,
      reason: record.outcome.reason.slice(0, REASON_LENGTH_KEPT),
      failures: record.outcome.failures.slice(0, FAILURES_KEPT),
    };
    this.#writing = this.#write({ ...record, outcome });
    await this.#writing;
  }

  /** Closes the server and frees the office at once, so that the others need not wait for the lease. */
  async resign(hurry: AbortSignal | undefined): Promise<void> {
    this.#isClosing = true;
    const nodes = [...this.server.jobs().values()].flatMap((job) => [...job.nodes.values()]);
    this.#hasSuccessors ||= nodes.some((node) => !node.leaving && !node.away);
    await this.server.close();
    if (this.ended.aborted) return;
    await within(this.#leaveOffice(), "etcd", { timeoutMs: RESIGN_TIMEOUT_MS, signal: hurry }).catch(() => {});
    this.office.abandon();
  }

  async #leaveOffice(): Promise<void> {
    await this.#writing;
    if (!this.#hasSuccessors && !this.initial.outcome) await this.#write({ ...this.initial, vacated: true });
    await this.office.revoke();
  }

  async #takeOffice(seen: Snapshot): Promise<boolean> {
    const { keys, address, listen } = this.candidacy;
    this.server = await listen(this);
    this.#leader = { term: randomUUID(), address, port: this.server.port, host: hostname(), pid: process.pid };
    const { leader, recordRevision } = await keys.claim(
      seen,
      { value: this.#leader, lease: this.office.id },
      { value: this.initial, lease: this.recordLease.id },
    );
    if (leader?.term !== this.#leader.term) return false;
    this.ended.throwIfAborted();
    this.#recordRevision = recordRevision;
    this.ended.addEventListener("abort", () => {
      this.recordLease.abandon();
      void this.server.close();
    });
    return true;
  }

  /** Keeps trying for as long as a lease lasts, as etcd may be electing a leader of its own. */
  async #write(record: StoredRecord): Promise<void> {
    const { keys, leaseSeconds } = this.candidacy;
    const deadline = performance.now() + leaseSeconds * 1000;
    while (!this.ended.aborted) {
      try {
        const now = await keys.write(this.#leader, this.#recordRevision, { value: record, lease: this.recordLease.id });
        if (now.leader?.term !== this.#leader.term || now.record?.runId !== record.runId) {
          this.office.abandon(new Error("etcd no longer names it as the host"));
          break;
        }
        this.#recordRevision = now.recordRevision;
        this.initial = now.record;
        if (isSame(now.record, record)) break;
      } catch (error) {
        if (performance.now() > deadline) this.office.abandon(error as Error);
        else await delay(RETRY_MS);
      }
    }
    this.ended.throwIfAborted();
  }
}

function isSame(a: StoredRecord, b: StoredRecord): boolean {
  const sameEnd = a.outcome?.status === b.outcome?.status && a.vacated === b.vacated;
  return sameEnd && a.generation === b.generation && a.restarts === b.restarts;
}
