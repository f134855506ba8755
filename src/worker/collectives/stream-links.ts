import { explainIfOutOfDescriptors } from "../../common/descriptors.js";
import { type Connector, discard, type PeerInfo, UnreachableError } from "../transport/connector.js";
import { bulkPeers, type Layout } from "./plans/layout.js";
import type { Stream, StreamHost } from "./stream.js";

type Host = Pick<StreamHost, "watch" | "abort"> & { readonly peers: readonly PeerInfo[] };

// Shared memory for each direction of a link. Both are powers of two, and several times the addon's piece.
const BULK_RING_BYTES = 512 << 10;
const LIGHT_RING_BYTES = 128 << 10;

function ringBytesFor(layout: Layout, peer: number): number {
  if (!bulkPeers(layout).includes(peer)) return LIGHT_RING_BYTES;
  // A mesh of eight has 28 links, and a container's /dev/shm is often just 64 MiB.
  return layout.isMesh && layout.size > 4 ? BULK_RING_BYTES / 2 : BULK_RING_BYTES;
}

/** Connects each stream to the peers that its plans need, once. */
export class StreamLinks {
  readonly #host: Host;
  readonly #connector: Connector;
  readonly #begun = new WeakMap<Stream, Map<number, Promise<void>>>();

  constructor(host: Host, connector: Connector) {
    this.#host = host;
    this.#connector = connector;
  }

  /** Calls need not wait for this: their steps do. It never rejects; a failure ends the communicator. */
  ensure(stream: Stream, peer: number): Promise<void> {
    const begun = this.#begun.get(stream) ?? new Map<number, Promise<void>>();
    const linked =
      begun.get(peer) ?? this.#connect(stream, peer).catch((error) => this.#onFailure(stream, peer, error));
    this.#begun.set(stream, begun.set(peer, linked));
    return linked;
  }

  #onFailure(stream: Stream, peer: number, error: unknown): void {
    if (stream.isClosed) return;
    if (error instanceof UnreachableError) this.#host.watch.onLinkLost(stream.members[peer]!, error.message);
    else this.#host.abort(explainIfOutOfDescriptors(error, "this rank"));
  }

  async #connect(stream: Stream, peer: number): Promise<void> {
    const { layout, members, name } = stream;
    this.#connector.checkDescriptors();
    const link = await (layout.rank < peer
      ? this.#connector.dial(this.#host.peers[members[peer]!]!, name, ringBytesFor(layout, peer))
      : this.#connector.accept(members[peer]!, name));
    if (stream.isClosed) discard(link);
    else stream.runner.attach(peer, link);
  }
}
