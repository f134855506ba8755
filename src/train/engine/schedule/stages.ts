// Cuts an ordered list of nodes into stages, which ONNX Runtime runs, and the steps that the host takes between them.
import { type HalfType, type Node, sizeOf, type Value } from "../graph/graph.js";
import type { Subgraph } from "../graph/onnx.js";
import { isAlias, ownerOf } from "./aliases.js";
import { extendsChain, inputsOfChain, isFusable } from "./fusion.js";
import { isHalf } from "./order.js";

/**
 * How sessions are run. With `direct` they work on our arrays, so a cut is free, and each large operator is a stage of
 * its own. The Node binding copies what leaves a stage, so there a cut is made only where it is needed, or, on a `gpu`,
 * where gradients can leave early.
 */
export type Backend = "direct" | "binding" | "gpu";

export interface Stage extends Subgraph {
  /** A chain of elementwise operators, which the addon runs itself. `nodes` has no constants or aliases. */
  isFused?: boolean;
}

export type Step = { inputs: readonly Value[]; outputs: readonly Value[] } & (
  | ({ kind: "stage" } & Stage)
  /** Fills a graph input, calls the host, converts to or from half precision, or starts to fetch. */
  | { kind: "fill" | "host" | "cast" | "fetch"; node: Node }
  /** Waits for the `fetch` or `consume` whose output is its input. */
  | { kind: "wait" }
  | { kind: "milestone" | "consume"; index: number }
);

export interface Goals {
  /** Each list is reported as soon as it, and those before it, are there. */
  milestones: readonly (readonly Value[])[];
  /** The same, with the values gathered into `flat`. */
  consumed: readonly { values: readonly Value[]; flat: Value }[];
  /** Wanted when the program ends. */
  kept: readonly Value[];
}

/** An operator that touches fewer elements takes less time than a session's call, and shares one with its neighbours. */
const SMALL_ELEMENTS = 2 ** 14;
const MAX_SMALL_NODES = 48;
/** The time that ONNX Runtime takes to load a session grows faster than its size, which an unrolled loop makes huge. */
const MAX_SESSION_NODES = 4096;
const MAX_FUSED_NODES = 32;
/** A constant of more elements is passed in, so that sessions need not each hold a copy. */
const MAX_EMBEDDED_ELEMENTS = 64;

const convertsHalves = (node: Node): boolean => node.op === "Cast" && [...node.inputs, ...node.outputs].some(isHalf);
export const isLarge = (node: Node): boolean =>
  [...node.inputs, ...node.outputs].some(({ shape }) => sizeOf(shape) >= SMALL_ELEMENTS);

/** Adds the constants and aliases that `own` reads. A GPU's arrays cannot be given another shape from outside. */
function selfContained(own: ReadonlySet<Node>, onGpu: boolean): Pick<Subgraph, "inputs" | "nodes"> {
  const inputs = new Set<Value>();
  const nodes = new Set<Node>();
  const belongs = (value: Value): boolean =>
    value.node.op === "constant"
      ? onGpu || sizeOf(value.shape) <= MAX_EMBEDDED_ELEMENTS
      : isAlias(value.node) && value.node.op !== "part" && (onGpu || own.has(ownerOf(value).node));
  const include = (node: Node): void => {
    for (const input of node.inputs) {
      if (nodes.has(input.node)) continue;
      if (belongs(input)) include(input.node);
      else inputs.add(input);
    }
    nodes.add(node);
  };
  own.forEach(include);
  return {
    inputs: [...inputs],
    nodes: Array.from(nodes, (node) => (node.op === "barrier" ? { ...node, op: "Identity" } : node)),
  };
}

/** For each cast to half precision whose only reader is the cast back, that reader. */
function roundTrips(order: readonly Node[]): Map<Node, Node> {
  const readers = new Map<Node, Node | undefined>();
  for (const node of order) {
    for (const { node: maker } of node.inputs.filter(isHalf)) readers.set(maker, readers.has(maker) ? undefined : node);
  }
  return new Map([...readers].filter((pair): pair is [Node, Node] => pair.every((node) => node?.op === "Cast")));
}

/**
 * `isFilled` tells the graph inputs that need a step from those that are read where they are. `gpuHolds` tells whether
 * a GPU has a half-precision type.
 */
export function planSteps(
  order: readonly Node[],
  goals: Goals,
  backend: Backend,
  isFilled: (input: Value) => boolean,
  gpuHolds: (half: HalfType) => boolean = () => false,
): Step[] {
  const steps: Step[] = [];
  const made = new Map<Step, Value[]>();
  // The next stage, and the chain that runs after it.
  const [open, chain] = [new Set<Node>(), new Set<Node>()];
  const close = (own: Set<Node>, stage: () => Omit<Stage, "outputs">): void => {
    if (own.size === 0) return;
    steps.push({ kind: "stage", ...stage(), outputs: [] });
    made.set(
      steps.at(-1)!,
      [...own].flatMap((node) => node.outputs),
    );
    own.clear();
  };
  const closeOpen = (): void => close(open, () => selfContained(open, backend === "gpu"));
  const cut = (): void => {
    closeOpen();
    close(chain, () => ({ inputs: inputsOfChain(chain), nodes: [...chain], isFused: true }));
  };
  const isInChain = (value: Value): boolean => chain.has(ownerOf(value).node);
  const isOpen = (value: Value): boolean => open.has(ownerOf(value).node) || isInChain(value);
  const push = (kind: "fill" | "host" | "cast" | "fetch", node: Node): void => {
    // A step that needs nothing of the open stage can go before it.
    if (node.inputs.some(isOpen)) cut();
    steps.push({ kind, node, inputs: node.inputs, outputs: node.outputs });
  };
  const waitFor = (flat: Value | undefined): void => {
    if (flat) steps.push({ kind: "wait", inputs: [flat], outputs: [] });
  };

  const done = new Set<Node>();
  const isDone = (value: Value): boolean => done.has(ownerOf(value).node);
  let [milestone, consumer] = [0, 0];
  const deliver = (): void => {
    for (; goals.consumed[consumer]?.values.every(isDone); consumer++) {
      const { values, flat } = goals.consumed[consumer]!;
      cut();
      waitFor(goals.consumed[consumer - 1]?.flat);
      steps.push({ kind: "consume", index: consumer, inputs: values, outputs: [flat] });
    }
    for (; goals.milestones[milestone]?.every(isDone); milestone++) {
      const values = goals.milestones[milestone]!;
      if (backend === "binding" && values.some(isOpen)) return;
      if (backend !== "binding") cut();
      steps.push({ kind: "milestone", index: milestone, inputs: values, outputs: [] });
    }
  };

  const place = (node: Node): void => {
    if (isFusable(node)) {
      if (chain.size === MAX_FUSED_NODES || !extendsChain(chain, node)) cut();
      chain.add(node);
      return;
    }
    const isAlone = isLarge(node) || convertsHalves(node);
    if (isAlone || node.inputs.some(isInChain)) cut();
    open.add(node);
    if (isAlone || open.size === MAX_SMALL_NODES) closeOpen();
  };

  // The binding cannot pass bfloat16 in or out, but a session on the CPU can round to it and back.
  const castsBack = backend === "binding" ? roundTrips(order) : new Map<Node, Node>();
  const takenEarly = new Set(castsBack.values());
  const convertsOnHost = (node: Node): boolean =>
    backend !== "direct" &&
    convertsHalves(node) &&
    !gpuHolds([...node.inputs, ...node.outputs].find(isHalf)!.dtype as HalfType);

  const fetches = order.filter(({ op }) => op === "fetch");
  let fetched = 0;
  const take = (node: Node): void => {
    if (node.op === "input") {
      if (isFilled(node.outputs[0]!)) push("fill", node);
    } else if (node.op === "fetch") {
      cut();
      if (fetched++ === 0) push("fetch", node);
      waitFor(node.outputs[0]);
      if (fetched < fetches.length) push("fetch", fetches[fetched]!);
    } else if (node.op === "barrier") {
      // Within a session ONNX Runtime picks the order, and might recompute early or not at all.
      if (backend !== "direct") cut();
    } else if (node.op === "host") push("host", node);
    else if (castsBack.has(node)) open.add(node).add(castsBack.get(node)!);
    else if (convertsOnHost(node)) {
      // Moved ahead of the open stage, a value would be widened long before it is read.
      if (isLarge(node)) cut();
      push("cast", node);
    } else if (node.op !== "constant" && !isAlias(node)) {
      if (backend === "direct") place(node);
      else if (open.add(node).size >= MAX_SESSION_NODES) cut();
    }
  };

  deliver();
  for (const node of order) {
    if (!takenEarly.has(node)) take(node);
    done.add(node);
    deliver();
  }
  cut();
  deliver();
  waitFor(goals.consumed.at(-1)?.flat);

  const wanted = new Set([...goals.kept, ...steps.flatMap((step) => step.inputs)].map(ownerOf));
  for (const [step, values] of made) step.outputs = values.filter((value) => wanted.has(value));
  return steps;
}
