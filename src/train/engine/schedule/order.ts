import { bytesPerElement } from "../../../worker/element-types.js";
import type { Node, Value } from "../graph/graph.js";
import { ownerOf } from "./aliases.js";

/** The operators that put a result into its final layout. */
const FINISHING = new Set(["Reshape", "Transpose", "Expand", "Identity"]);

export function isHalf({ dtype }: Value): boolean {
  return bytesPerElement(dtype) === 2;
}

/** These take more memory than what they are made from, so they wait until they are read. */
function growsMemory({ op, inputs }: Node): boolean {
  return ["input", "constant", "Reshape", "Expand"].includes(op) || (op === "Cast" && isHalf(inputs[0]!));
}

export function ancestorsOf(nodes: Iterable<Node>, through: (node: Node) => boolean = () => true): Set<Node> {
  const found = new Set(nodes);
  for (const node of found) if (through(node)) for (const input of node.inputs) found.add(input.node);
  return found;
}

/**
 * The nodes that `results` and `effects` need, in the order in which they will run. That is the order of `nodes`, with
 * two exceptions: what grows memory runs as late as it can, and a result is finished as early as it can be.
 */
export function runOrder(nodes: readonly Node[], results: readonly Value[], effects: readonly Node[]): Node[] {
  const live = ancestorsOf([...results.map(({ node }) => node), ...effects]);
  const finishes = (node: Node): boolean => FINISHING.has(node.op);
  const finishing = ancestorsOf(
    results.map(({ node }) => node),
    finishes,
  );
  const positions = new Map<Node, number>();
  for (const [index, node] of nodes.entries()) {
    const follows = finishing.has(node) && finishes(node) && !growsMemory(ownerOf(node.inputs[0]!).node);
    positions.set(node, (follows ? positions.get(node.inputs[0]!.node) : undefined) ?? index);
  }

  const owners = new Set(results.map((value) => ownerOf(value).node));
  const ordered = new Set<Node>();
  const visit = (node: Node): void => {
    if (ordered.has(node)) return;
    for (const input of node.inputs) visit(input.node);
    ordered.add(node);
  };
  nodes
    .filter((node) => live.has(node) && (owners.has(node) || !growsMemory(node)))
    .sort((a, b) => positions.get(a)! - positions.get(b)!)
    .forEach(visit);
  for (const { node } of results) visit(node);
  return [...ordered];
}
