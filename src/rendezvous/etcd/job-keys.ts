import { setTimeout as delay } from "node:timers/promises";
import * as z from "zod/mini";
import type { Gateway } from "./gateway.js";
import {
  decodeStored,
  encodeStored,
  isOver,
  type StoredLeader,
  type StoredRecord,
  storedLeader,
  storedRecord,
} from "./stored.js";

/** The keys of a job at one moment. A key that does not exist has revision 0. */
export interface Snapshot {
  leader: StoredLeader | undefined;
  record: StoredRecord | undefined;
  recordRevision: string;
  /** A copy of the record that lasts for days, but only until the run is over. It is for agents that were suspended. */
  unfinished: StoredRecord | undefined;
  unfinishedRevision: string;
  /** Of all etcd. */
  revision: string;
}

type LeaseIds = Record<"leader" | "record" | "unfinished", { id: string }>;

const entry = z.object({ value: z.optional(z.string()), mod_revision: z.string() });
const transactionAnswer = z.object({
  header: z.object({ revision: z.string() }),
  responses: z.array(z.object({ response_range: z.optional(z.object({ kvs: z.optional(z.array(entry)) })) })),
});

const REWATCH_MS = 1000;

const toBase64 = (text: string): string => Buffer.from(text).toString("base64");

/** A job's keys: who hosts its server, and what must outlive that server. */
export class JobKeys {
  readonly #leader: string;
  readonly #record: string;
  readonly #unfinished: string;

  constructor(
    private readonly gateway: Gateway,
    prefix: string,
    jobId: string,
  ) {
    const folder = `${prefix.replace(/\/+$/, "")}/${encodeURIComponent(jobId)}`;
    this.#leader = `${folder}/leader`;
    this.#record = `${folder}/record`;
    this.#unfinished = `${folder}/unfinished`;
  }

  read(signal: AbortSignal): Promise<Snapshot> {
    return this.#transact([], [], signal);
  }

  /** Takes office, unless somebody else has, or the record has changed since `seen`. */
  claim(seen: Snapshot, leader: StoredLeader, record: StoredRecord, leases: LeaseIds): Promise<Snapshot> {
    const conditions = [
      hasRevision(this.#leader, "0"),
      hasRevision(this.#record, seen.recordRevision),
      hasRevision(this.#unfinished, seen.unfinishedRevision),
    ];
    return this.#transact(conditions, [put(this.#leader, leader, leases.leader), ...this.#keep(record, leases)]);
  }

  /** Writes only while `leader` is in office. The revision keeps a delayed write from undoing a later one. */
  write(leader: StoredLeader, recordRevision: string, record: StoredRecord, leases: LeaseIds): Promise<Snapshot> {
    const isInOffice = { key: toBase64(this.#leader), target: "VALUE", value: toBase64(encodeStored(leader)) };
    return this.#transact([isInOffice, hasRevision(this.#record, recordRevision)], this.#keep(record, leases));
  }

  #keep(record: StoredRecord, leases: LeaseIds): object[] {
    const copy = isOver(record)
      ? { request_delete_range: { key: toBase64(this.#unfinished) } }
      : put(this.#unfinished, record, leases.unfinished);
    return [put(this.#record, record, leases.record), copy];
  }

  /** Resolves when the leader in `seen` has gone, and rejects only if `signal` aborts. */
  async leaderGone(seen: Snapshot, signal: AbortSignal): Promise<void> {
    for (let now = seen; now.leader?.term === seen.leader?.term; now = await this.read(signal).catch(() => now)) {
      if (await this.#watchLeader(now.revision, signal).catch(() => false)) return;
      await delay(REWATCH_MS, undefined, { signal });
    }
  }

  /** A host does not rewrite the key while it holds it, so any event after `revision` means that it has lost it. */
  async #watchLeader(revision: string, signal: AbortSignal): Promise<boolean> {
    const watch = { key: toBase64(this.#leader), start_revision: `${BigInt(revision) + 1n}` };
    let heard = "";
    for await (const chunk of await this.gateway.stream("watch", { create_request: watch }, signal)) {
      heard += chunk;
      if (heard.includes('"events"')) return true;
      if (heard.includes('"canceled"')) break;
    }
    return false;
  }

  /** The caller tells from the snapshot whether it got its way, which also holds if the call had to be repeated. */
  async #transact(compare: object[], writes: object[], signal?: AbortSignal): Promise<Snapshot> {
    const reads = [this.#leader, this.#record, this.#unfinished].map((key) => ({
      request_range: { key: toBase64(key) },
    }));
    const transaction = { compare, success: [...writes, ...reads], failure: reads };
    const { header, responses } = await this.gateway.call("kv/txn", transaction, transactionAnswer, signal);
    const [leader, record, unfinished] = responses.slice(-3).map(({ response_range }) => response_range?.kvs?.[0]);
    const textOf = ({ value = "" }): string => Buffer.from(value, "base64").toString();
    return {
      leader: leader && decodeStored(storedLeader, textOf(leader), this.#leader),
      record: record && decodeStored(storedRecord, textOf(record), this.#record),
      recordRevision: record?.mod_revision ?? "0",
      unfinished: unfinished && decodeStored(storedRecord, textOf(unfinished), this.#unfinished),
      unfinishedRevision: unfinished?.mod_revision ?? "0",
      revision: header.revision,
    };
  }
}

function hasRevision(key: string, revision: string): object {
  return { key: toBase64(key), target: "MOD", mod_revision: revision };
}

function put(key: string, value: StoredLeader | StoredRecord, lease: { id: string }): object {
  return { request_put: { key: toBase64(key), value: toBase64(encodeStored(value)), lease: lease.id } };
}
