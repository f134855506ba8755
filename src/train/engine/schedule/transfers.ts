// Parameters that arrive from the host just before they are used, and gradients that leave as soon as they are there.
import { type Elements, Graph, type HalfType, type Node, type Value } from "../graph/graph.js";
import type { View } from "../graph/view.js";
import type { Storage } from "../run/storage.js";
import type { RunContext, Source } from "../tensor/trace.js";

/**
 * Variables that a program reads from one flat array in its arena, and not from their storages. `fill` is called at
 * most once for the forward and once for the backward pass. It starts while the unit before it is in use.
 */
export interface Prefetched {
  name: string;
  dtype: "float32" | HalfType;
  length: number;
  members: readonly { storage: Storage; offset: number }[];
  fill(flat: Elements | Uint16Array, context: RunContext): Promise<void>;
}

/**
 * Results that are computed straight into one flat array in the arena, with zeros between them. `consume` may overwrite
 * the array. It runs beside the program, and has ended before the next one starts.
 */
export interface Consumed {
  name: string;
  length: number;
  members: readonly { view: View; offset: number }[];
  consume(flat: Float32Array, context: RunContext): Promise<void>;
}

export interface WithFetches {
  nodes: Node[];
  /** The unit that each `fetch` node fills. */
  fetches: Map<Node, Prefetched>;
  /** The node that each of the others is a copy of. */
  originals: Map<Node, Node>;
  results: Value[];
}

/**
 * Copies `nodes`, with each read of a unit's member turned into a part of a `fetch`. What is computed from one member
 * alone, such as its transpose, is computed again after `backwardMark`, so that nothing keeps a weight in between.
 */
export function withFetches(
  nodes: readonly Node[],
  results: readonly Value[],
  sources: ReadonlyMap<Value, Source>,
  units: readonly Prefetched[],
  backwardMark: Node | undefined,
): WithFetches {
  const members = new Map<unknown, { unit: Prefetched; offset: number }>(
    units.flatMap((unit) => unit.members.map(({ storage, offset }) => [storage, { unit, offset }] as const)),
  );
  const graph = new Graph();
  const [fetches, originals] = [new Map<Node, Prefetched>(), new Map<Node, Node>()];
  const copies = new Map<Node, Node>();
  const ofOneMember = new Set<Node>();
  const inThisPass = new Map<Node | Prefetched, Node>();

  const readMember = (value: Value): Node => {
    const { unit, offset } = members.get(sources.get(value))!;
    if (!inThisPass.has(unit)) {
      const fetch = graph.add("fetch", [], [{ shape: [unit.length], dtype: unit.dtype }]);
      inThisPass.set(unit, fetch);
      fetches.set(fetch, unit);
    }
    const type = { shape: value.shape, dtype: unit.dtype };
    const part = graph.add("part", inThisPass.get(unit)!.outputs, [type], { attributes: { offset } });
    return graph.cast(part.outputs[0]!, value.dtype).node;
  };
  const copy = (node: Node): Node => {
    const inputs = node.inputs.map(copyOf);
    const narrows = node.op === "Cast" && node.outputs[0]!.dtype !== "float32";
    const beforeWidening = narrows && inputs[0]!.node.op === "Cast" ? inputs[0]!.node.inputs[0]! : undefined;
    if (beforeWidening?.node.op === "part" && beforeWidening.dtype === node.outputs[0]!.dtype)
      return beforeWidening.node;
    const made = graph.add(node.op, inputs, node.outputs, { attributes: node.attributes, data: node.data });
    originals.set(made, node);
    return made;
  };
  const inPass = (node: Node): Node => {
    if (!inThisPass.has(node)) inThisPass.set(node, node.op === "input" ? readMember(node.outputs[0]!) : copy(node));
    return inThisPass.get(node)!;
  };
  const outputOf = (node: Node, value: Value): Value => node.outputs[value.node.outputs.indexOf(value)]!;
  const copyOf = (value: Value): Value =>
    outputOf(ofOneMember.has(value.node) ? inPass(value.node) : copies.get(value.node)!, value);

  const wanted = new Set(results.map(({ node }) => node));
  for (const node of nodes) {
    const [first, ...others] = node.inputs.filter((input) => input.node.op !== "constant");
    const isMember = node.op === "input" && members.has(sources.get(node.outputs[0]!));
    if (node === backwardMark) inThisPass.clear();
    else if (isMember || (node.op !== "host" && first && ofOneMember.has(first.node) && others.length === 0)) {
      ofOneMember.add(node);
      if (wanted.has(node)) copies.set(node, inPass(node));
    } else copies.set(node, copy(node));
  }
  return {
    nodes: graph.nodes,
    fetches,
    originals,
    results: results.map((value) => outputOf(copies.get(value.node)!, value)),
  };
}
