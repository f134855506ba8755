import type { Graph, Node, Value } from "../graph/graph.js";
import type { Device } from "../run/session.js";

export interface RuleContext {
  /** Takes the replacement's nodes, which will run where the replaced node did. */
  graph: Graph;
  device: Device;
  /** The node that reads a value, under whatever shape, if only one does and the value is no result. */
  soleReader(value: Value): Node | undefined;
}

/** Gives a quicker way to a node's result, or nothing if the rule does not apply. */
export type Rule = (node: Node, context: RuleContext) => Value | undefined;

/** The value that holds this one's elements, under any number of reshapes. */
export function unshaped(value: Value): Value {
  return value.node.op === "Reshape" ? unshaped(value.node.inputs[0]!) : value;
}

export function integersOf({ node }: Value): number[] | undefined {
  return node.data && Array.from(node.data as ArrayLike<number | bigint>, Number);
}
