import type { WebSocket } from "ws";
import { DEFAULT_LIMITS, type StoreLimits } from "../limits.js";
import { ClientConnection } from "./client-connection.js";
import { Keyspace } from "./keyspace.js";
import { Quota } from "./quota.js";

interface JobStore {
  keyspace: Keyspace;
  clients: number;
}

/** The store apart from any port: a separate keyspace for each job id. */
export class StoreService {
  readonly #jobs = new Map<string, JobStore>();
  readonly #quota: Quota;
  readonly #maxPendingWaits: number;

  constructor(limits: Partial<StoreLimits> = {}) {
    this.#quota = new Quota(limits.maxTotalBytes ?? DEFAULT_LIMITS.maxTotalBytes);
    this.#maxPendingWaits = limits.maxPendingWaits ?? DEFAULT_LIMITS.maxPendingWaits;
  }

  serve(socket: WebSocket, jobId: string): void {
    const job = this.#jobs.get(jobId) ?? { keyspace: new Keyspace(this.#quota), clients: 0 };
    this.#jobs.set(jobId, job);
    job.clients++;
    new ClientConnection(socket, job.keyspace, this.#maxPendingWaits);
    socket.once("close", () => {
      job.clients--;
      this.#forgetIfUnused(jobId);
    });
  }

  sweep(jobId: string, isDoomed: (key: string) => boolean): void {
    this.#jobs.get(jobId)?.keyspace.sweep(isDoomed);
    this.#forgetIfUnused(jobId);
  }

  #forgetIfUnused(jobId: string): void {
    const job = this.#jobs.get(jobId);
    if (job?.clients === 0 && job.keyspace.isEmpty) this.#jobs.delete(jobId);
  }
}
