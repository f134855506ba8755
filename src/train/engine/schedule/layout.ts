import { allocate, type Elements, sizeOf, type Value } from "../graph/graph.js";
import type { View } from "../graph/view.js";
import type { Cell } from "../run/cell.js";
import { REUSABLE_BYTES } from "../run/spent-outputs.js";
import type { Source, Trace } from "../tensor/trace.js";
import { packInOrder } from "./pack.js";
import { planStages, type Stage } from "./stages.js";

/** Something that a program computes, and the array that it is written to. */
export interface Output {
  view: View;
  target: Elements;
}

/** Where each value that enters or leaves a stage lives. */
export interface Layout {
  sources: [Value, Source][];
  /** The host arrays that every run reuses. */
  buffers: Map<Value, Elements>;
  /** Values that never leave the GPU. */
  resident: Set<Value>;
  /** The cells' next values. */
  updates: { value: Value; cell: Cell; shared: boolean }[];
  /** For each milestone, the outputs that later stages still read: their owner gets a copy, to change at will. */
  handovers: { from: Elements; to: Elements }[][];
}

/** A large model is updated in several stages, so that the spent copies of each one's outputs can be reused. */
function inPortions(values: readonly Value[]): Value[][] {
  return packInOrder(
    values,
    ({ shape }) => 4 * sizeOf(shape),
    () => REUSABLE_BYTES / 2,
  );
}

export function layOut(trace: Trace, milestones: readonly (readonly Output[])[]): { stages: Stage[]; layout: Layout } {
  const readByHost = new Set([...trace.hostCalls.keys()].flatMap((node) => node.inputs));
  const claimed = new Set<Value>();
  const claim = (view: View): Value => {
    const computed = trace.computed(view);
    const value = claimed.has(computed) ? trace.copy(computed) : computed;
    claimed.add(value);
    return value;
  };
  const goals = milestones.map((outputs) => outputs.map(({ view }) => claim(view)));
  const updates = Array.from(trace.assignments, ([cell, { view, shared }]) => {
    // On a GPU this very array is fed back in, so it needs the cell's shape, and the host cannot read it.
    const value = trace.graph.reshape(claim(view), cell.shape);
    return { value: value.node.op === "Reshape" || readByHost.has(value) ? trace.copy(value) : value, cell, shared };
  });
  const updated = new Set(updates.map(({ value }) => value));
  const [firstUpdates = [], ...laterUpdates] = inPortions([...updated]);
  const stages = planStages(trace.graph, [...goals.with(-1, [...goals.at(-1)!, ...firstUpdates]), ...laterUpdates]);
  for (const stage of stages) stage.reached = stage.reached.filter((index) => index < milestones.length);

  const readLater = new Set([...stages.flatMap((stage) => stage.inputs), ...readByHost]);
  const buffers = new Map<Value, Elements>();
  const handovers = milestones.map((outputs, milestone) =>
    outputs.flatMap(({ target }, index) => {
      const value = goals[milestone]![index]!;
      buffers.set(value, readLater.has(value) ? allocate(value) : target);
      return readLater.has(value) ? { from: buffers.get(value)!, to: target } : [];
    }),
  );
  const sources = [...trace.sources].filter(([value]) => readLater.has(value));
  for (const [value, source] of sources) if (typeof source === "function") buffers.set(value, allocate(value));
  const resident = new Set<Value>();
  for (const { outputs, hostNode } of stages) {
    for (const value of hostNode?.outputs ?? []) buffers.set(value, allocate(value));
    for (const value of outputs.filter((output) => !buffers.has(output))) {
      if (trace.target.device === "webgpu" && !readByHost.has(value)) resident.add(value);
      else if (!updated.has(value)) buffers.set(value, allocate(value));
    }
  }
  return { stages, layout: { sources, buffers, resident, updates, handovers } };
}
