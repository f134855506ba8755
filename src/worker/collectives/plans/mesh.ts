// For a few ranks on one node, where every rank has a link to every other. Data goes straight to whoever needs it, so
// a call waits for its peers once or twice, where a ring waits at each of its steps. The first message to each peer
// carries the call's header.
import { bytesPerElement } from "../../element-types.js";
import type { Span } from "./chain.js";
import type { Layout } from "./layout.js";
import {
  DIVIDE,
  INPUT,
  OUTPUT,
  type Place,
  type PlanBuilder,
  pieces,
  REDUCE,
  SCRATCH,
  shift,
  UNCACHED,
  WITH_HEADER,
} from "./plan.js";

/** A link holds several, so a rank can run ahead of a peer that is waiting for a core. */
const CHUNK_BYTES = 128 << 10;

/** About what a core's own cache holds. */
const CACHED_BYTES = 1 << 20;

type Pair = { to: number; from: number; isFirst: boolean; isLast: boolean };

/** In this order, each rank sends to a peer just as that peer receives from it. */
function pairsOf({ rank, size }: Layout): Pair[] {
  return Array.from({ length: size - 1 }, (_, index) => ({
    to: (rank + index + 1) % size,
    from: (rank - index - 1 + size) % size,
    isFirst: index === 0,
    isLast: index === size - 2,
  }));
}

/** At least one, since even an empty call exchanges headers. */
function chunksOf(bytes: number): Span[] {
  return bytes === 0 ? [[0, 0]] : [...pieces(bytes, CHUNK_BYTES)];
}

const headerAt = (offset: number): number => (offset === 0 ? WITH_HEADER : 0);

/** Every rank gets every other's values, and reduces them in rank order, so that all get the same bits. */
export function meshSmallAllReduce(steps: PlanBuilder, layout: Layout, target: Place, bytes: number): void {
  const { rank, size } = layout;
  for (const { to } of pairsOf(layout)) steps.send(to, INPUT, bytes, WITH_HEADER);
  // Ranks 0 and 1 start from their own values, since the order of two operands makes no difference.
  let partial = rank < 2 ? INPUT : undefined;
  for (let peer = 0; peer < size; peer++) {
    const flags = peer === size - 1 ? REDUCE | DIVIDE : REDUCE;
    if (peer === rank && rank < 2) continue;
    if (peer === rank) steps.copy(INPUT, SCRATCH, bytes, flags);
    else steps.receive(peer, SCRATCH, bytes, partial ? WITH_HEADER | flags : WITH_HEADER, partial);
    partial = SCRATCH;
  }
  if (target !== SCRATCH) steps.copy(SCRATCH, target, bytes);
}

export function meshSmallBroadcast(steps: PlanBuilder, layout: Layout, root: number, bytes: number): void {
  for (const { to } of pairsOf(layout)) steps.send(to, INPUT, layout.rank === root ? bytes : 0, WITH_HEADER);
  for (const { from } of pairsOf(layout)) steps.receive(from, INPUT, from === root ? bytes : 0, WITH_HEADER);
}

export function meshAllGather(steps: PlanBuilder, layout: Layout, partBytes: number): void {
  const hint = partBytes * layout.size >= CACHED_BYTES ? UNCACHED : 0;
  for (const [offset, bytes] of chunksOf(partBytes)) {
    const partOf = (rank: number): Place => shift(OUTPUT, rank * partBytes + offset);
    for (const { to } of pairsOf(layout)) steps.send(to, shift(INPUT, offset), bytes, headerAt(offset));
    steps.copy(shift(INPUT, offset), partOf(layout.rank), bytes, hint);
    for (const { from } of pairsOf(layout)) steps.receive(from, partOf(from), bytes, headerAt(offset) | hint);
  }
}

/** Sends each peer its chunk, and leaves the reduction of this rank's in `target`. */
function reduceChunks(
  steps: PlanBuilder,
  layout: Layout,
  chunkOf: (rank: number) => [Place, number],
  target: Place,
  header: number,
): void {
  const [own, bytes] = chunkOf(layout.rank);
  for (const { to } of pairsOf(layout)) steps.send(to, ...chunkOf(to), header);
  for (const { from, isFirst, isLast } of pairsOf(layout)) {
    steps.receive(from, target, bytes, header | (isLast ? REDUCE | DIVIDE : REDUCE), isFirst ? own : target);
  }
}

export function meshReduceScatter(steps: PlanBuilder, layout: Layout, partBytes: number): void {
  for (const [offset, bytes] of chunksOf(partBytes)) {
    const chunkOf = (rank: number): [Place, number] => [shift(INPUT, rank * partBytes + offset), bytes];
    reduceChunks(steps, layout, chunkOf, shift(OUTPUT, offset), headerAt(offset));
  }
}

/** A reduce-scatter and an all-gather of each segment, which is small enough to stay in the cache between them. */
export function meshAllReduce(steps: PlanBuilder, layout: Layout, total: number): void {
  const { rank, size } = layout;
  const element = bytesPerElement(steps.plan.reduction.type);
  const segments = [...pieces(total, size * CHUNK_BYTES)].map(([start, bytes]) => {
    const edge = (part: number): number => start + Math.floor(((bytes / element) * part) / size) * element;
    return (owner: number): [Place, number] => [shift(INPUT, edge(owner)), edge(owner + 1) - edge(owner)];
  });
  const reduce = (index: number): void => {
    const chunkOf = segments[index];
    if (chunkOf) reduceChunks(steps, layout, chunkOf, chunkOf(rank)[0], headerAt(index));
  };
  reduce(0);
  for (const [index, chunkOf] of segments.entries()) {
    // One segment ahead, so that there is something to send while this one's results are on their way.
    reduce(index + 1);
    for (const { to } of pairsOf(layout)) steps.send(to, ...chunkOf(rank));
    for (const { from } of pairsOf(layout)) steps.receive(from, ...chunkOf(from));
  }
}
