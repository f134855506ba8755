import { formatSeconds, type WaitOptions } from "../../common/deadline.js";
import { inZoneOf } from "../../common/endpoint.js";
import { TimeoutError } from "../../common/errors.js";
import { listOf } from "../../common/wording.js";
import type { Store } from "../../store/index.js";
import { describePeer } from "../errors.js";
import type { PeerInfo } from "../transport/connector.js";

const LISTING_TIMEOUT_MS = 1000;

async function explainTimeout(store: Store, keys: string[], timeoutMs: number, error: unknown): Promise<unknown> {
  const present = new Set(await store.listKeys({ timeoutMs: LISTING_TIMEOUT_MS }).catch(() => keys));
  const absent = keys.filter((key) => !present.has(key)).map((key) => `rank ${key}`);
  if (absent.length === 0) return error;
  const advice = "check that every rank is running and calls initProcessGroup";
  return new TimeoutError(
    `initProcessGroup timed out after ${formatSeconds(timeoutMs)}: ${listOf(absent, " and ")} did not arrive; ${advice}`,
  );
}

/** Publishes how to reach this rank, and gives every rank's once they are all there. */
export async function exchangePeers(
  store: Store,
  own: PeerInfo,
  wait: WaitOptions & { timeoutMs: number },
): Promise<PeerInfo[]> {
  const keys = Array.from({ length: own.worldSize }, (_, rank) => String(rank));
  const claimed = store.compareSet(String(own.rank), "", JSON.stringify(own), wait).then((bytes) => {
    const holder: PeerInfo = JSON.parse(bytes.toString());
    if (holder.secret === own.secret) return;
    throw new Error(`${describePeer(holder)} has already joined as this rank; give every process its own RANK`);
  });
  const read = (bytes: Buffer): PeerInfo => {
    const peer: PeerInfo = JSON.parse(bytes.toString());
    if (peer.worldSize === own.worldSize) return { ...peer, address: inZoneOf(own.address, peer.address) };
    const sizes = `${describePeer(own)} has a world size of ${own.worldSize}, but ${describePeer(peer)} has ${peer.worldSize}`;
    throw new Error(`${sizes}; give every rank the same WORLD_SIZE`);
  };
  try {
    // Rank 0's entry is also read alone, because a rank that expects too many would wait for the rest for ever.
    const [peers] = await Promise.all([store.multiGet(keys, wait), claimed, store.get("0", wait).then(read)]);
    return peers.map(read);
  } catch (error) {
    throw error instanceof TimeoutError ? await explainTimeout(store, keys, wait.timeoutMs, error) : error;
  }
}
