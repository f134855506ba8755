import { hostname } from "node:os";
import type { WaitOptions } from "../../common/deadline.js";
import { formatEndpoint, isLoopback, LOOPBACK } from "../../common/endpoint.js";
import { messageOf } from "../../common/errors.js";
import { DialError } from "../../store/connection/dial.js";
import { awakeNow, timeSinceResumed } from "../awake-time.js";
import type { ServerLocation } from "../client.js";
import type { Progress } from "../protocol.js";
import type { Journal, RendezvousServer } from "../server.js";
import { type EtcdCluster, Gateway } from "./gateway.js";
import { JobKeys, type Snapshot } from "./job-keys.js";
import { nextMove } from "./next-move.js";
import type { StoredLeader, StoredRecord } from "./stored.js";
import { Term } from "./term.js";

export interface ElectionOptions extends EtcdCluster {
  prefix: string;
  jobId: string;
  /** How long the job goes without a host that has died. */
  leaseSeconds: number;
  /** How long agents keep trying to get back to the job, and so how long its record must be kept for them. */
  reconnectMs: number;
  /** Overrides the address by which this agent reaches etcd. */
  address?: string | undefined;
  /** Aborts when the agent begins to leave the job. */
  leaving: AbortSignal;
  /** Starts a server on a free port. */
  listen(journal: Journal, reach: "loopback" | "network"): Promise<RendezvousServer>;
  onElected(server: RendezvousServer, address: string): void;
  onNotice(message: string): void;
}

/** Finds a job's server through etcd, and hosts it when nobody else does. */
export class Election {
  readonly #gateway: Gateway;
  readonly #keys: JobKeys;
  #term: Term | undefined;
  #followed: { term: string; watch: AbortController } | undefined;
  #leaderlessSince: number | undefined;
  #outcomeServer: RendezvousServer | undefined;

  constructor(private readonly options: ElectionOptions) {
    this.#gateway = new Gateway(options);
    this.#keys = new JobKeys(this.#gateway, options.prefix, options.jobId);
  }

  /** For the `server` option of `RendezvousClient`, which asks again whenever this rejects. */
  readonly locate = async (signal: AbortSignal, progress: Progress | undefined): Promise<ServerLocation> => {
    if (this.#term && !this.#term.ended.aborted) return { host: LOOPBACK, port: this.#term.server.port };
    const seen = await this.#keys.read(signal);
    this.#leaderlessSince = seen.leader ? undefined : (this.#leaderlessSince ?? awakeNow());
    const leaderlessMs = seen.leader ? 0 : awakeNow() - this.#leaderlessSince!;
    const isLeaving = this.options.leaving.aborted;
    const move = nextMove(seen, { progress, isLeaving, leaderlessMs, sinceResumedMs: timeSinceResumed() });
    if (move.kind === "follow") return this.#follow(move.leader, seen);
    if (move.kind === "hearOutcome") return this.#serveOutcome(move.record);
    if (move.kind !== "campaign") throw new DialError(move.kind === "wait" ? "unanswered" : "rejected", move.reason);
    await this.#campaign(seen, move.record);
    return this.locate(signal, progress);
  };

  /** Call after the client has closed. A host hands over at once, unless the job has ended and others have yet to hear. */
  async close(drain: WaitOptions): Promise<void> {
    this.#followed?.watch.abort();
    if (this.#term?.initial.outcome) {
      await this.#term.server.drained(drain).catch((error) => {
        if (!drain.signal?.aborted) this.options.onNotice(`${messageOf(error)} (close_timeout)`);
      });
    }
    const term = this.#term;
    this.#term = undefined;
    await Promise.all([term?.resign(drain.signal), this.#outcomeServer?.close()]);
    this.#gateway.close();
  }

  #follow(leader: StoredLeader, seen: Snapshot): ServerLocation {
    if (isLoopback(leader.address) && leader.host !== hostname()) {
      const problem = `the job's host, ${leader.host}, reaches etcd over loopback and so gave its address as`;
      const fix = "give every node --local-addr or --network-interface, or name etcd by its network address";
      throw new DialError("rejected", `${problem} ${formatEndpoint({ ...leader, host: leader.address })}; ${fix}`);
    }
    if (this.#followed?.term !== leader.term || this.#followed.watch.signal.aborted) {
      this.#followed?.watch.abort();
      const watch = new AbortController();
      const gone = new DialError("unanswered", `${leader.host} (agent pid ${leader.pid}) is no longer the host`);
      this.#keys.leaderGone(seen, watch.signal).then(
        () => watch.abort(gone),
        () => {},
      );
      this.#followed = { term: leader.term, watch };
    }
    return { host: leader.address, port: leader.port, moved: this.#followed.watch.signal };
  }

  async #campaign(seen: Snapshot, record: StoredRecord | undefined): Promise<void> {
    const { leaseSeconds, reconnectMs, leaving, listen, onElected, onNotice } = this.options;
    const { endpoint, localAddress } = this.#gateway.route!;
    // If etcd's name leads back to this machine, as through 127.0.1.1, then others know this machine by that name.
    const address = this.options.address ?? (isLoopback(localAddress) ? endpoint.host : localAddress);
    const candidacy = {
      gateway: this.#gateway,
      keys: this.#keys,
      address: isLoopback(address) ? LOOPBACK : address,
      leaseSeconds,
      recordSeconds: Math.ceil(reconnectMs / 1000) + 2 * leaseSeconds,
      leaving,
      listen: (journal: Journal) => listen(journal, isLoopback(address) ? "loopback" : "network"),
    };
    const term = await Term.campaign(candidacy, seen, record);
    this.#term = term;
    if (!term) return;
    this.#followed?.watch.abort();
    term.ended.addEventListener("abort", () => {
      if (this.#term === term) onNotice(`this agent no longer hosts the server: ${messageOf(term.ended.reason)}`);
    });
    onElected(term.server, candidacy.address);
  }

  /** A server of our own tells the client how its job ended, in the same way as the real one would have. */
  async #serveOutcome(initial: StoredRecord): Promise<ServerLocation> {
    const save = (): Promise<never> => Promise.reject(new Error("the job has ended"));
    this.#outcomeServer ??= await this.options.listen({ initial, save }, "loopback");
    return { host: LOOPBACK, port: this.#outcomeServer.port };
  }
}
