import type { Graph, Node, Value } from "../graph/graph.js";
import type { Subgraph } from "../graph/onnx.js";

/** What one call into ONNX Runtime computes, and what happens on the host straight after. */
export interface Stage extends Subgraph {
  hostNode?: Node;
  /** The indexes of the milestones that are complete once this stage has run. */
  reached: number[];
}

/** These cost nothing, so each stage makes its own rather than having them passed in. */
const REPEATABLE = new Set(["constant", "Reshape"]);

function ancestorsOf(values: readonly Value[]): Set<Node> {
  const found = new Set(values.map((value) => value.node));
  for (const node of found) for (const input of node.inputs) found.add(input.node);
  return found;
}

function selfContained(own: readonly Node[]): Pick<Subgraph, "inputs" | "nodes"> {
  const inputs = new Set<Value>();
  const nodes = new Set<Node>();
  const include = (node: Node): void => {
    for (const input of node.inputs) {
      if (nodes.has(input.node)) continue;
      if (REPEATABLE.has(input.node.op)) include(input.node);
      else inputs.add(input);
    }
    nodes.add(node);
  };
  own.forEach(include);
  return { inputs: [...inputs], nodes: [...nodes] };
}

/**
 * Drops what the milestones do not need, and cuts the rest before each host node and after each milestone. Milestones
 * are reached in the order given, and the last one ends the program. Their values, and those that host nodes read,
 * must come from operators that are not repeatable.
 */
export function planStages(graph: Graph, milestones: readonly (readonly Value[])[]): Stage[] {
  const live = ancestorsOf(milestones.flat());
  const work = graph.nodes.filter((node) => live.has(node) && node.op !== "input" && !REPEATABLE.has(node.op));
  const done = new Set<Node>();
  const cuts: { own: Node[]; hostNode?: Node; reached: number[] }[] = [];
  let own: Node[] = [];
  let next = 0;
  const cutIfDue = (hostNode?: Node): void => {
    const reached: number[] = [];
    while (milestones[next]?.every((value) => done.has(value.node))) reached.push(next++);
    if (!hostNode && reached.length === 0) return;
    cuts.push({ own, hostNode, reached });
    own = [];
  };
  cutIfDue();
  for (const node of work) {
    done.add(node);
    if (node.op !== "host") own.push(node);
    cutIfDue(node.op === "host" ? node : undefined);
  }

  const parts = cuts.map((cut) => ({ ...cut, ...selfContained(cut.own) }));
  const wanted = new Set([
    ...milestones.flat(),
    ...parts.flatMap(({ inputs, hostNode }) => [...inputs, ...(hostNode?.inputs ?? [])]),
  ]);
  return parts.map(({ own, ...stage }) => ({
    ...stage,
    outputs: own.flatMap((node) => node.outputs).filter((value) => wanted.has(value)),
  }));
}
