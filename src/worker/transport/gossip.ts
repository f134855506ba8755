import { StringDecoder } from "node:string_decoder";
import type { Connection } from "./connection.js";
import type { Connector, PeerInfo } from "./connector.js";

export interface GossipHandlers<Notice> {
  onNotice(notice: Notice): void;
  /** After every notice that this neighbour sent. */
  onClosed(rank: number): void;
}

const LINK_NAME = "gossip";
const chunk = Buffer.alloc(16 << 10);

/** The ranks at a distance of 1, 2, 4… either way: news takes log(N) hops, and has many ways round a busy rank. */
export function neighboursOf(rank: number, size: number): number[] {
  const neighbours = new Set<number>();
  for (let distance = 1; distance < size; distance *= 2) {
    neighbours.add((rank + distance) % size).add((rank - distance + size) % size);
  }
  return [...neighbours];
}

/** Spreads small notices to every rank, apart from the data and without the store, which may be what was lost. */
export class Gossip<Notice> {
  readonly #connector: Connector;
  readonly #rank: number;
  readonly #peers: readonly PeerInfo[];
  readonly #handlers: GossipHandlers<Notice>;
  readonly #connections = new Map<number, Connection>();
  readonly #seen = new Set<string>();
  #isClosed = false;

  constructor(connector: Connector, rank: number, peers: readonly PeerInfo[], handlers: GossipHandlers<Notice>) {
    this.#connector = connector;
    this.#rank = rank;
    this.#peers = peers;
    this.#handlers = handlers;
  }

  get unconnected(): number[] {
    return neighboursOf(this.#rank, this.#peers.length).filter((rank) => !this.#connections.has(rank));
  }

  /** Resolves once every neighbour is connected, so never after a failure. */
  connect(onFailure: (rank: number, error: unknown) => void): Promise<void> {
    return new Promise((resolve) => {
      if (this.unconnected.length === 0) resolve();
      for (const rank of this.unconnected) {
        const linked =
          this.#rank < rank
            ? this.#connector.dial(this.#peers[rank]!, LINK_NAME)
            : this.#connector.accept(rank, LINK_NAME);
        linked.then(
          ({ connection }) => {
            this.#add(rank, connection);
            if (this.unconnected.length === 0) resolve();
          },
          (error) => onFailure(rank, error),
        );
      }
    });
  }

  /** Writes at once, so it also works while the process exits. Equal notices count as one. */
  spread(notice: Notice): void {
    this.#relay(JSON.stringify(notice), this.#rank);
  }

  close(): void {
    this.#isClosed = true;
    for (const connection of this.#connections.values()) connection.close();
  }

  #relay(line: string, from: number): boolean {
    if (this.#seen.has(line) || this.#isClosed) return false;
    this.#seen.add(line);
    for (const [rank, connection] of this.#connections) if (rank !== from) connection.post(`${line}\n`);
    return true;
  }

  #add(rank: number, connection: Connection): void {
    if (this.#isClosed) {
      connection.close();
      return;
    }
    this.#connections.set(rank, connection);
    const decoder = new StringDecoder();
    let text = "";
    connection.watch(() => {
      for (let bytes = connection.read(chunk); bytes > 0; bytes = connection.read(chunk)) {
        text += decoder.write(chunk.subarray(0, bytes));
      }
      const lines = text.split("\n");
      text = lines.pop()!;
      for (const line of lines) if (this.#relay(line, rank)) this.#handlers.onNotice(JSON.parse(line));
      // A failed write discards what was still unread, which may have been a farewell. Others will have heard it.
      if (connection.closure && connection.closure.error?.syscall !== "write") this.#handlers.onClosed(rank);
    });
  }
}
