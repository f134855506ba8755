import { randomUUID } from "node:crypto";
import { hostname } from "node:os";
import { setTimeout as delay } from "node:timers/promises";
import { within } from "../../common/deadline.js";
import { awakeNow } from "../awake-time.js";
import type { JobRecord } from "../job-host.js";
import type { Journal, RendezvousServer } from "../server.js";
import type { Gateway } from "./gateway.js";
import type { JobKeys, Snapshot } from "./job-keys.js";
import { Lease } from "./lease.js";
import { isOver, type StoredLeader, type StoredRecord } from "./stored.js";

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

type Leases = Record<"leader" | "record" | "unfinished", Lease>;

const RETRY_MS = 100;
/** A host that cannot tell etcd by then leaves its lease to run out. */
const RESIGN_TIMEOUT_MS = 4000;
/** How long a job may stay suspended. */
const UNFINISHED_SECONDS = 7 * 24 * 3600;
const REASON_LENGTH_KEPT = 8192;
const FAILURES_KEPT = 8;

/** One agent's time as host. Its server announces nothing that etcd has not accepted from this very term. */
export class Term implements Journal {
  server!: RendezvousServer;
  readonly #ended = new AbortController();
  /** Aborts, with the cause, when this agent stops being the host. */
  readonly ended: AbortSignal = this.#ended.signal;
  #leader!: StoredLeader;
  #leases: Leases | undefined;
  /** Of this term's last write. */
  #revision = "0";
  #writing: Promise<unknown> = Promise.resolve();
  #isClosing = false;
  #hasSuccessors = false;

  /** Resolves to undefined if another agent won. */
  static async campaign(candidacy: Candidacy, seen: Snapshot, inherited?: StoredRecord): Promise<Term | undefined> {
    const { runId = randomUUID(), generation = 0, restarts = 0 } = inherited ?? {};
    const term = new Term(candidacy, { runId, generation, restarts });
    term.server = await candidacy.listen(term);
    const { address } = candidacy;
    term.#leader = { term: randomUUID(), address, port: term.server.port, host: hostname(), pid: process.pid };
    let hasWon = false;
    try {
      hasWon = await term.#claim(seen);
    } finally {
      if (!hasWon) await term.server.close();
    }
    return hasWon ? term : undefined;
  }

  private constructor(
    private readonly candidacy: Candidacy,
    /** The record as etcd last accepted it. */
    public initial: StoredRecord,
  ) {}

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
    await this.#inTurn(() => this.#write({ ...record, outcome }));
  }

  /** Closes the server and frees the office at once, so that the others need not wait for the lease. */
  async resign(hurry: AbortSignal | undefined): Promise<void> {
    this.#isClosing = true;
    const nodes = [...this.server.jobs().values()].flatMap((job) => [...job.nodes.values()]);
    this.#hasSuccessors ||= nodes.some((node) => !node.leaving && !node.away);
    await this.server.close();
    if (this.ended.aborted) return;
    const left = this.#inTurn(() => this.#leaveOffice());
    await within(left, "etcd", { timeoutMs: RESIGN_TIMEOUT_MS, signal: hurry }).catch(() => {});
    this.#end(new Error("it has left the job"));
  }

  #inTurn(work: () => Promise<void>): Promise<void> {
    const done = this.#writing.then(work);
    this.#writing = done.catch(() => {});
    return done;
  }

  #end(reason: unknown): void {
    this.#ended.abort(reason);
    for (const lease of Object.values(this.#leases ?? {})) lease.abandon();
    void this.server.close();
  }

  async #leaveOffice(): Promise<void> {
    if (!this.#hasSuccessors && !this.initial.outcome) await this.#write({ ...this.initial, vacated: true });
    const { leader, unfinished } = this.#leases!;
    await Promise.all([leader.revoke(), isOver(this.initial) && unfinished.revoke()]);
  }

  /** Takes office under new leases, unless etcd has changed since `seen`. */
  async #claim(seen: Snapshot): Promise<boolean> {
    const { gateway, keys, leaseSeconds, recordSeconds } = this.candidacy;
    const granted: Partial<Leases> = {};
    try {
      granted.record = await Lease.grant(gateway, recordSeconds);
      granted.unfinished = await Lease.grant(gateway, UNFINISHED_SECONDS);
      granted.leader = await Lease.grant(gateway, leaseSeconds);
      const leases = granted as Leases;
      const now = await keys.claim(seen, this.#leader, this.initial, leases);
      if (now.leader?.term === this.#leader.term) {
        for (const signal of [this.ended, leases.leader.ended]) signal.throwIfAborted();
        this.#revision = now.recordRevision;
        this.#hold(leases);
        return true;
      }
      if (now.leader) await leases.unfinished.revoke();
      return false;
    } finally {
      if (this.#leases !== granted) {
        // The claim may have gone through, and then revoking these two would delete the record.
        granted.record?.abandon();
        granted.unfinished?.abandon();
        await granted.leader?.revoke();
      }
    }
  }

  #hold(leases: Leases): void {
    const previous = Object.values(this.#leases ?? {});
    this.#leases = leases;
    for (const lease of previous) void lease.revoke();
    leases.leader.ended.addEventListener("abort", () => {
      if (this.#leases !== leases || this.#isClosing) return;
      if (!leases.leader.hasRunOut) this.#end(leases.leader.ended.reason);
      // A write that is under way may find out first.
      else void this.#inTurn(async () => (this.#leases === leases ? this.#resume() : undefined));
    });
  }

  /**
   * Leases run out while a job is suspended. If no other agent has been host since this term's last write, which would
   * show in the keys' revisions, the term goes on, and so does the running generation.
   */
  async #resume(): Promise<void> {
    try {
      const seen = await this.candidacy.keys.read(this.ended);
      const isAsLeft =
        seen.unfinishedRevision === this.#revision && (!seen.record || seen.recordRevision === this.#revision);
      if (seen.leader || !isAsLeft || !(await this.#claim(seen))) throw new Error("its lease in etcd has run out");
    } catch (error) {
      this.#end(error);
    }
  }

  /** Keeps trying for as long as a lease lasts, as etcd may be electing a leader of its own. */
  async #write(record: StoredRecord): Promise<void> {
    const { keys, leaseSeconds } = this.candidacy;
    const deadline = awakeNow() + leaseSeconds * 1000;
    while (!this.ended.aborted) {
      try {
        const now = await keys.write(this.#leader, this.#revision, record, this.#leases!);
        if (!now.leader) await this.#resume();
        else if (now.leader.term !== this.#leader.term || now.record?.runId !== record.runId) {
          this.#end(new Error("etcd no longer names it as the host"));
        } else {
          this.#revision = now.recordRevision;
          this.initial = now.record;
          if (isSame(now.record, record)) break;
        }
      } catch (error) {
        if (awakeNow() > deadline) this.#end(error);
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
