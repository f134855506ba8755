import { bytesOf, type Call, type Operation } from "../call.js";
import { chainBroadcast, chainReduce } from "./chain.js";
import { type Layout, rotate } from "./layout.js";
import { logStepAllReduce, logStepBroadcast } from "./log-step.js";
import { meshAllGather, meshAllReduce, meshReduceScatter, meshSmallAllReduce, meshSmallBroadcast } from "./mesh.js";
import { INPUT, OUTPUT, type Place, type Plan, PlanBuilder, SCRATCH, shift, WITH_HEADER } from "./plan.js";
import { ringAllGather, ringAllReduce, ringReduceScatter } from "./ring.js";

/** Up to this size, the number of steps matters more than the number of bytes. */
export const SMALL_BYTES = 64 << 10;

/** In a mesh, a small all-reduce sends the whole array to every peer. This limits the sum of those messages. */
const MESH_SMALL_BYTES = 24 << 10;

type Algorithm = (steps: PlanBuilder, layout: Layout, bytes: number, root: number) => void;

function smallAllReduce(steps: PlanBuilder, layout: Layout, target: Place, bytes: number): void {
  // For two ranks, the log-step exchange is direct too, and needs no scratch space.
  if (layout.isMesh && layout.size > 2) meshSmallAllReduce(steps, layout, target, bytes);
  else logStepAllReduce(steps, layout, INPUT, target, bytes);
}

/** Exchanges headers only: a barrier. */
function agree(steps: PlanBuilder, layout: Layout): void {
  smallAllReduce(steps, layout, INPUT, 0);
}

const allReduce: Algorithm = (steps, layout, bytes) => {
  const { size, isMesh } = layout;
  const isSmall = isMesh && size > 2 ? bytes * (size - 1) <= MESH_SMALL_BYTES : bytes <= SMALL_BYTES;
  if (isSmall || size === 1) return smallAllReduce(steps, layout, INPUT, bytes);
  if (isMesh) return meshAllReduce(steps, layout, bytes);
  agree(steps, layout);
  ringAllReduce(steps, layout, bytes);
};

const reduce: Algorithm = (steps, layout, bytes, root) => {
  if (bytes <= SMALL_BYTES) return smallAllReduce(steps, layout, layout.rank === root ? INPUT : SCRATCH, bytes);
  agree(steps, layout);
  chainReduce(steps, rotate(layout.ring, root), layout.rank, [0, bytes]);
};

const broadcast: Algorithm = (steps, layout, bytes, root) => {
  if (bytes <= SMALL_BYTES) return (layout.isMesh ? meshSmallBroadcast : logStepBroadcast)(steps, layout, root, bytes);
  agree(steps, layout);
  chainBroadcast(steps, rotate(layout.ring, root), layout.rank, [0, bytes]);
};

const allGather: Algorithm = (steps, layout, bytes) => {
  if (layout.size === 1) return steps.copy(INPUT, OUTPUT, bytes);
  if (layout.isMesh) return meshAllGather(steps, layout, bytes);
  if (bytes * layout.size > SMALL_BYTES) {
    agree(steps, layout);
    return ringAllGather(steps, layout, bytes);
  }
  // With zeros around each rank's part, adding up every rank's bytes puts the parts together.
  steps.plan.reduction.type = "uint8";
  steps.copy(INPUT, shift(OUTPUT, layout.rank * bytes), bytes);
  steps.clear(OUTPUT, layout.rank * bytes);
  steps.clear(shift(OUTPUT, (layout.rank + 1) * bytes), (layout.size - layout.rank - 1) * bytes);
  logStepAllReduce(steps, layout, OUTPUT, OUTPUT, bytes * layout.size);
};

const reduceScatter: Algorithm = (steps, layout, bytes) => {
  const part = bytes / layout.size;
  if (layout.size === 1) return steps.copy(INPUT, OUTPUT, bytes);
  if (layout.isMesh) return meshReduceScatter(steps, layout, part);
  if (bytes > SMALL_BYTES) {
    agree(steps, layout);
    return ringReduceScatter(steps, layout, part);
  }
  logStepAllReduce(steps, layout, INPUT, SCRATCH, bytes);
  steps.copy(shift(SCRATCH, layout.rank * part), OUTPUT, part);
};

// In the next three, each part has one reader, so it goes straight there.
const gather: Algorithm = (steps, layout, bytes, root) => {
  agree(steps, layout);
  if (layout.rank !== root) return steps.send(root, INPUT, bytes);
  steps.copy(INPUT, shift(OUTPUT, root * bytes), bytes);
  for (const peer of layout.ring) if (peer !== root) steps.receive(peer, shift(OUTPUT, peer * bytes), bytes);
};

const scatter: Algorithm = (steps, layout, bytes, root) => {
  agree(steps, layout);
  if (layout.rank !== root) return steps.receive(root, OUTPUT, bytes);
  for (const peer of layout.ring) if (peer !== root) steps.send(peer, shift(INPUT, peer * bytes), bytes);
  steps.copy(shift(INPUT, root * bytes), OUTPUT, bytes);
  // Users may receive into a part of the source, which must have gone out by then.
  if (bytes > 0) steps.plan.receives.at(-1)!.after = steps.plan.sends.length;
};

const allToAll: Algorithm = (steps, layout, bytes) => {
  const { rank, size } = layout;
  const part = bytes / size;
  agree(steps, layout);
  steps.copy(shift(INPUT, rank * part), shift(OUTPUT, rank * part), part);
  for (let distance = 1; distance < size; distance++) {
    const to = (rank + distance) % size;
    const from = (rank - distance + size) % size;
    steps.send(to, shift(INPUT, to * part), part);
    steps.receive(from, shift(OUTPUT, from * part), part);
  }
};

const ALGORITHMS: Record<Operation, Algorithm> = {
  allReduce,
  reduce,
  reduceScatter,
  broadcast,
  allGather,
  gather,
  scatter,
  allToAll,
  barrier: agree,
  // Calls on objects start by sharing their sizes.
  broadcastObject: broadcast,
  gatherObject: allGather,
  allGatherObject: allGather,
  subgroup: allGather,
  // These run between two ranks, the sender being rank 0.
  send: (steps, _, bytes) => steps.send(1, INPUT, bytes, WITH_HEADER),
  recv: (steps, _, bytes) => steps.receive(0, INPUT, bytes, WITH_HEADER),
};

export function splitsEvenly({ operation, length }: Call, worldSize: number): boolean {
  return (operation !== "reduceScatter" && operation !== "allToAll") || length % worldSize === 0;
}

export function planCall(call: Call, layout: Layout): Plan {
  const steps = new PlanBuilder(call, layout.size);
  // A length that cannot be split is still compared, since the other ranks may have passed one that can.
  const algorithm = splitsEvenly(call, layout.size) ? ALGORITHMS[call.operation] : agree;
  algorithm(steps, layout, bytesOf(call), call.root ?? 0);
  return steps.plan;
}
