import type { Store } from "../../store/index.js";
import type { Addon } from "../transport/addon.js";
import type { MemoryPolicy, PeerInfo } from "../transport/connector.js";
import type { Transport } from "./environment.js";

export const TCP_BY_CHOICE = "TSRUN_TRANSPORT is tcp";
const NOTICE_TIMEOUT_MS = 2000;

/** Decides which links use shared memory, and what happens when it cannot be had. */
export class SharedMemoryPolicy implements MemoryPolicy {
  /** Settles once the notice, if there is one, has been printed or left to another rank. */
  notice: Promise<void> | undefined;
  readonly #transport: Transport;
  readonly #addon: Addon | undefined;
  readonly #node: string;
  readonly #jobStore: Store;

  constructor(transport: Transport, addon: Addon | undefined, node: string, jobStore: Store) {
    this.#transport = transport;
    this.#addon = addon;
    this.#node = node;
    this.#jobStore = jobStore;
  }

  /** `neighbours` are the ranks of this node. */
  review(neighbours: readonly PeerInfo[]): void {
    if (neighbours.length < 2 || this.#transport === "tcp") return;
    const isWorthSaying = ({ tcpOnly }: PeerInfo) =>
      tcpOnly && (tcpOnly !== TCP_BY_CHOICE || this.#transport === "shm");
    const lacking = neighbours.find(isWorthSaying);
    if (lacking) this.onFallback(`on ${lacking.host}, ${lacking.tcpOnly}`);
  }

  createSegment(peer: PeerInfo, ringBytes: number): number | undefined {
    if (this.#transport === "tcp" || peer.tcpOnly || peer.node !== this.#node) return undefined;
    return this.#addon?.createSegment(ringBytes);
  }

  onFallback(problem: string): void {
    if (this.#transport === "shm") throw new Error(`TSRUN_TRANSPORT is shm, but ${problem}`);
    // The count outlives the generation, so one rank says it, once for the whole job.
    this.notice ??= this.#jobStore.add("tsrun/said-tcp", 1, { timeoutMs: NOTICE_TIMEOUT_MS }).then(
      (count) => {
        if (count === 1) console.warn(`tsrun: using TCP instead of shared memory, which is slower: ${problem}`);
      },
      () => {},
    );
  }
}
