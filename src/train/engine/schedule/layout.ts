// From a trace to a list of steps, and a place for every value that passes between them.
import { Graph, type Node, type Value } from "../graph/graph.js";
import { dense, type View } from "../graph/view.js";
import { rewrite } from "../rewrite/rewrite.js";
import type { Storage } from "../run/storage.js";
import type { HostCall, Source, Trace } from "../tensor/trace.js";
import { type MemoryPlan, type OutputTarget, planMemory } from "./memory-plan.js";
import { runOrder } from "./order.js";
import { workingBytesOf } from "./peak.js";
import { type Backend, planSteps, type Step } from "./stages.js";
import { type Consumed, type Prefetched, withFetches } from "./transfers.js";

/** Something that a program computes, and where it goes. */
export interface Output {
  view: View;
  target: OutputTarget;
}

export interface ProgramOptions {
  prefetched?: readonly Prefetched[];
  /** How many nodes the graph had when the backward pass began. Units are fetched afresh from there on. */
  backwardStart?: number;
  consumed?: readonly Consumed[];
  /**
   * Computes the outputs and nothing else: no variable changes, and no check runs. It leaves the trace fit for another
   * program, so compile it first.
   */
  pure?: boolean;
}

export interface Layout extends MemoryPlan {
  steps: Step[];
  sources: Map<Value, Source>;
  hostCalls: Map<Node, HostCall>;
  fetches: Map<Node, Prefetched>;
  consumed: readonly Consumed[];
  /** For each milestone, where its outputs go. */
  targets: OutputTarget[][];
  /** What the Node binding allocates beside the arena. */
  workingBytes: number;
  /** The variables' next values. */
  updates: { value: Value; storage: Storage; shared: boolean }[];
}

/** The trace puts an Identity between a graph input and a host call, which can as well read the input itself. */
function readDirectly(node: Node): void {
  const inputs = node.inputs.map((input) => (input.node.op === "Identity" ? input.node.inputs[0]! : input));
  Object.assign(node, { inputs });
}

export function layOut(
  trace: Trace,
  milestones: readonly (readonly Output[])[],
  { prefetched = [], backwardStart, consumed = [], pure = false }: ProgramOptions,
  { backend, onDevice }: { backend: Backend; onDevice: boolean },
): Layout {
  const { graph } = trace;
  const assignments = pure ? [] : [...trace.assignments];
  const lists = [...milestones, ...consumed.map(({ members }) => members)];
  let results = [
    ...lists.flat().map(({ view }) => dense(graph, view)),
    // On a GPU this very array becomes the variable's, so it must be one of its own, and of that shape.
    ...assignments.map(([, { view }]) => (onDevice ? trace.copy(dense(graph, view)) : dense(graph, view))),
  ];

  let backwardMark: Node | undefined;
  if (prefetched.length > 0 && backwardStart !== undefined && !pure) {
    backwardMark = graph.add("host", [], []);
    graph.nodes.splice(backwardStart, 0, graph.nodes.pop()!);
  }
  for (const node of trace.hostCalls.keys()) readDirectly(node);
  if (!pure) results = rewrite(graph, results, trace.target, { pinWeights: prefetched.length > 0 });
  const effects = pure ? [] : graph.nodes.filter(({ op, outputs }) => op === "host" && outputs.length === 0);
  let order = runOrder(graph.nodes, results, effects);
  let originalOf = (node: Node): Node => node;
  let fetches = new Map<Node, Prefetched>();
  if (prefetched.length > 0) {
    const copy = withFetches(order, results, trace.sources, prefetched, backwardMark);
    ({ results, fetches } = copy);
    originalOf = (node) => copy.originals.get(node)!;
    order = runOrder(
      copy.nodes,
      results,
      copy.nodes.filter(({ op }) => op === "host"),
    );
  }

  const sources = new Map<Value, Source>();
  const hostCalls = new Map<Node, HostCall>();
  for (const node of order) {
    if (node.op === "input") sources.set(node.outputs[0]!, trace.sources.get(originalOf(node).outputs[0]!)!);
    if (node.op === "host") hostCalls.set(node, trace.hostCalls.get(originalOf(node))!);
  }

  const values = lists.map((list) => results.splice(0, list.length));
  const flats = new Graph();
  const goals = {
    milestones: values.slice(0, milestones.length),
    consumed: consumed.map(({ length }, index) => ({
      values: values[milestones.length + index]!,
      flat: flats.input({ shape: [length], dtype: "float32" }),
    })),
    kept: results,
  };
  const steps = planSteps(
    order,
    goals,
    backend,
    (input) => typeof sources.get(input) !== "object",
    (half) => trace.target.halfKernels?.(half).has("Cast") ?? false,
  );
  const targets = milestones.map((outputs) => outputs.map(({ target }) => target));
  const plan = planMemory(steps, {
    targets,
    offsets: consumed.map(({ members }) => members.map(({ offset }) => offset)),
    kept: goals.kept,
    inPlace: backend === "direct",
    onDevice,
  });
  const updates = assignments.map(([storage, { shared }], at) => ({ value: results[at]!, storage, shared }));
  const copying = backend === "binding" ? steps.filter((step) => step.kind === "stage") : [];
  const workingBytes = copying.reduce((most, stage) => Math.max(most, workingBytesOf(stage)), 0);
  return { ...plan, workingBytes, steps, sources, hostCalls, fetches, consumed, targets, updates };
}
