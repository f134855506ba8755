// Pipelined rings. A message goes round in segments that fit in cache, and each step moves two chunks,
// so that one is on the wire while the other is reduced.
import { bytesPerElement } from "../../element-types.js";
import { CHUNK_BYTES, chainBroadcast, chainReduce, type Span } from "./chain.js";
import { type Layout, rotate } from "./layout.js";
import { DIVIDE, INPUT, OUTPUT, type Place, type PlanBuilder, pieces, REDUCE, SCRATCH, shift } from "./plan.js";

const STEP_BYTES = 2 * CHUNK_BYTES;

/** Reduce-scatter, then all-gather, of one segment. */
function allReduceSegment(steps: PlanBuilder, ring: readonly number[], rank: number, [start, total]: Span): void {
  const size = ring.length;
  const place = ring.indexOf(rank);
  const element = bytesPerElement(steps.plan.reduction.type);
  const edge = (part: number): number => start + Math.floor(((total / element) * part) / size) * element;
  const chunkOf = (stepsBack: number, offset: number): [Place, number] => {
    const part = (place - stepsBack + 2 * size) % size;
    const from = edge(part) + offset;
    return [shift(INPUT, from), Math.max(0, Math.min(CHUNK_BYTES, edge(part + 1) - from))];
  };
  for (let step = 0; step < 2 * (size - 1); step++) {
    const flags = step < size - 2 ? REDUCE : step === size - 2 ? REDUCE | DIVIDE : 0;
    for (const [offset] of pieces(STEP_BYTES, CHUNK_BYTES)) {
      steps.send(ring[(place + 1) % size]!, ...chunkOf(step, offset));
      steps.receive(ring.at(place - 1)!, ...chunkOf(step + 1, offset), flags);
    }
  }
}

/** Each team reduces into its leader, the leaders run the ring, and each hands the result back to its team. */
export function ringAllReduce(steps: PlanBuilder, { rank, teams }: Layout, total: number): void {
  const team = teams.find((members) => members.includes(rank))!;
  const leaders = teams.map((members) => members[0]!);
  const segments = [...pieces(total, leaders.length * STEP_BYTES)];
  chainReduce(steps, team, rank, segments[0]!);
  for (const [index, segment] of segments.entries()) {
    // One segment ahead, so that the team has work while its leader is on the network.
    if (index + 1 < segments.length) chainReduce(steps, team, rank, segments[index + 1]!);
    if (rank === team[0]) allReduceSegment(steps, leaders, rank, segment);
    chainBroadcast(steps, team, rank, segment);
  }
}

/** Yields, for each chunk of a part at each step round the ring, the step, the chunk's offset and its size. */
function* ringSchedule(size: number, partBytes: number): Generator<[number, number, number]> {
  for (const [start, total] of pieces(partBytes, STEP_BYTES)) {
    for (let step = 0; step < size - 1; step++) {
      for (const [offset, bytes] of pieces(total, CHUNK_BYTES)) yield [step, start + offset, bytes];
    }
  }
}

export function ringAllGather(steps: PlanBuilder, { rank, size, ring }: Layout, partBytes: number): void {
  const circle = rotate(ring, rank);
  for (const [step, offset, bytes] of ringSchedule(size, partBytes)) {
    const partOf = (stepsBack: number): Place => shift(OUTPUT, circle.at(-stepsBack)! * partBytes + offset);
    steps.send(circle[1]!, step === 0 ? shift(INPUT, offset) : partOf(step), bytes);
    if (step === 0) steps.copy(shift(INPUT, offset), partOf(0), bytes);
    steps.receive(circle.at(-1)!, partOf(step + 1), bytes);
  }
}

export function ringReduceScatter(steps: PlanBuilder, { rank, size, ring }: Layout, partBytes: number): void {
  const circle = rotate(ring, rank);
  for (const [step, offset, bytes] of ringSchedule(size, partBytes)) {
    const partOf = (stepsBack: number): Place => shift(INPUT, circle.at(-stepsBack)! * partBytes + offset);
    const partial = (of: number): Place => shift(SCRATCH, (of % 2) * STEP_BYTES + (offset % STEP_BYTES));
    steps.send(circle[1]!, step === 0 ? partOf(1) : partial(step - 1), bytes);
    if (step < size - 2) steps.receive(circle.at(-1)!, partial(step), bytes, REDUCE, partOf(step + 2));
    else steps.receive(circle.at(-1)!, shift(OUTPUT, offset), bytes, REDUCE | DIVIDE, partOf(0));
  }
}
