// Outside a mesh, every collective opens with the log-step exchange of headers, whatever its operation and size. So
// ranks that disagree always meet, and no rank finishes a call that another did not make. Small calls carry their data
// along.
import type { Layout } from "./layout.js";
import { DIVIDE, INPUT, type Place, type PlanBuilder, REDUCE, WITH_HEADER } from "./plan.js";

const FLAGS = { partial: WITH_HEADER | REDUCE, last: WITH_HEADER | REDUCE | DIVIDE, result: WITH_HEADER };

/** Leaves the reduction of every rank's `source` in `target`. */
export function logStepAllReduce(
  steps: PlanBuilder,
  layout: Layout,
  source: Place,
  target: Place,
  bytes: number,
): void {
  let partial = source;
  for (const round of layout.rounds) {
    const outgoing = round.find(({ from }) => from === layout.rank);
    const incoming = round.find(({ to }) => to === layout.rank);
    if (outgoing) steps.send(outgoing.to, partial, bytes, WITH_HEADER);
    if (!incoming) continue;
    steps.receive(incoming.from, target, bytes, FLAGS[incoming.carries], partial);
    partial = target;
  }
  if (partial !== target) steps.copy(partial, target, bytes);
}

/** A message carries the data if its sender has it by then and its receiver does not. */
export function logStepBroadcast(steps: PlanBuilder, { rank, rounds }: Layout, root: number, bytes: number): void {
  const holders = new Set([root]);
  for (const round of rounds) {
    const loaded = round.filter(({ from, to }) => holders.has(from) && !holders.has(to));
    const outgoing = round.find(({ from }) => from === rank);
    const incoming = round.find(({ to }) => to === rank);
    if (outgoing) steps.send(outgoing.to, INPUT, loaded.includes(outgoing) ? bytes : 0, WITH_HEADER);
    if (incoming) steps.receive(incoming.from, INPUT, loaded.includes(incoming) ? bytes : 0, WITH_HEADER);
    for (const { to } of loaded) holders.add(to);
  }
}
