// Gives every array of a program a lifetime, and a place that it shares with arrays of other lifetimes.
import { byteLengthOf, type Elements, type Value } from "../graph/graph.js";
import { isAlias, ownerOf } from "./aliases.js";
import { overwritableInChain } from "./fusion.js";
import { assignOffsets, type Lifetime } from "./offsets.js";
import type { Step } from "./stages.js";

const ELEMENTWISE = new Set("Abs Add Div Erf Exp Log Max Min Mul Neg Reciprocal Relu Sigmoid Sqrt Sub Tanh".split(" "));
/** Other operators whose kernel gives the right result when this input and the output are one array. */
const OVERWRITTEN_INPUT: Record<string, number> = { Softmax: 0, ScatterElements: 0, ScatterND: 0, Gemm: 2 };

/** The array that an output is written to, or a function that is lent its elements for the length of the call. */
export type OutputTarget = Elements | ((elements: Elements) => void);

export interface Demands {
  /** For each milestone, where each of its values goes. */
  targets: readonly (readonly OutputTarget[])[];
  /** For each consumer, where in its flat array each value is to end up. */
  offsets: readonly (readonly number[])[];
  /** Read after the last step. */
  kept: readonly Value[];
  /** Whether an operator may write over an input that nothing else will read. */
  inPlace: boolean;
  /** Whether what only stages touch stays on the GPU. */
  onDevice: boolean;
}

export interface MemoryPlan {
  /** For each value that a step writes on the host: a byte offset into the arena, or the target that it is made in. */
  places: Map<Value, number | Elements>;
  /** The values that stay on the GPU, each with the last step that reads it. */
  resident: Map<Value, number>;
  bytes: number;
}

/** The inputs that a step could write this result over. */
function overwritable(step: Step, result: Value): Value[] {
  if (step.kind !== "stage") return [];
  if (step.isFused) return overwritableInChain(step, result);
  if (step.outputs.length !== 1) return [];
  const [node, another] = step.nodes.filter((each) => each.op !== "constant" && !isAlias(each));
  if (another || node!.inputs.length > (ELEMENTWISE.has(node!.op) ? 2 : 3)) return [];
  const owners = node!.inputs.map(ownerOf);
  if (ELEMENTWISE.has(node!.op)) return owners;
  const owner = owners[OVERWRITTEN_INPUT[node!.op] ?? -1];
  return owner && owners.indexOf(owner) === owners.lastIndexOf(owner) ? [owner] : [];
}

export function planMemory(steps: readonly Step[], demands: Demands): MemoryPlan {
  const lifetimes = new Map<Value, Lifetime>();
  const onHost = new Set<Value>();
  const read = (value: Value, at: number): void => {
    const lifetime = lifetimes.get(ownerOf(value));
    if (lifetime) lifetime.last = at;
  };
  for (const [at, { kind, inputs, outputs }] of steps.entries()) {
    for (const value of inputs) read(value, at);
    for (const value of outputs) lifetimes.set(value, { bytes: byteLengthOf(value), first: at, last: at });
    if (kind !== "stage") for (const value of [...inputs, ...outputs]) onHost.add(ownerOf(value));
  }
  for (const value of demands.kept) read(value, steps.length);

  // Going backwards, so that the place of a result is known before that of what it is computed over.
  const homes = new Map<Value, { within: Value; offset: number } | Elements>();
  const canMove = (value: Value, at: number): boolean =>
    lifetimes.get(value)?.last === at && value.node.op !== "fetch" && !homes.has(value);
  for (const [at, step] of [...steps.entries()].reverse()) {
    if (step.kind === "milestone" || step.kind === "consume") {
      // The receiver may change its array, so a value that is read later is copied there instead.
      for (const [position, value] of step.inputs.map(ownerOf).entries()) {
        if (!canMove(value, at)) continue;
        const offset = Float32Array.BYTES_PER_ELEMENT * (demands.offsets[step.index]?.[position] ?? 0);
        const home =
          step.kind === "consume" ? { within: step.outputs[0]!, offset } : demands.targets[step.index]![position]!;
        if (typeof home !== "function") homes.set(value, home);
      }
    }
    for (const result of demands.inPlace ? step.outputs : []) {
      const fits = (value: Value): boolean =>
        value.dtype === result.dtype && byteLengthOf(value) === byteLengthOf(result);
      const input = overwritable(step, result).find((value) => canMove(value, at) && fits(value));
      if (!input) continue;
      const home = homes.get(result) ?? { within: result, offset: 0 };
      // A small value must not make a large flat array live longer.
      if (ArrayBuffer.isView(home) || byteLengthOf(home.within) <= 2 * byteLengthOf(input)) homes.set(input, home);
    }
  }

  const resident = new Map<Value, number>();
  const inArena = new Map<Value, Lifetime>();
  for (const [value, lifetime] of lifetimes) {
    const home = homes.get(value);
    if (demands.onDevice && !onHost.has(value)) resident.set(value, lifetime.last);
    else if (!home) inArena.set(value, lifetime);
    else if (!ArrayBuffer.isView(home)) {
      const outer = lifetimes.get(home.within)!;
      outer.first = Math.min(outer.first, lifetime.first);
    }
  }
  const { offsets, bytes } = assignOffsets([...inArena.values()]);
  const places = new Map<Value, number | Elements>(Array.from(inArena.keys(), (value, at) => [value, offsets[at]!]));
  for (const [value, home] of homes) {
    places.set(value, ArrayBuffer.isView(home) ? home : (places.get(home.within) as number) + home.offset);
  }
  return { places, resident, bytes };
}
