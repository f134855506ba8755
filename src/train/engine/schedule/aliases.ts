// Some nodes only give a new name to elements that are already in memory.
import type { Node, Value } from "../graph/graph.js";

/** A `barrier` keeps a recomputation apart from its original. A `part` is a run of a flat array, from `offset` on. */
export function isAlias({ op }: Node): boolean {
  return op === "Reshape" || op === "barrier" || op === "part";
}

/** The value whose memory holds this one's elements. */
export function ownerOf(value: Value): Value {
  let owner = value;
  while (isAlias(owner.node)) owner = owner.node.inputs[0]!;
  return owner;
}

/** How many elements into its owner a value starts. */
export function offsetInOwner({ node }: Value): number {
  return isAlias(node) ? Number(node.attributes.offset ?? 0) + offsetInOwner(node.inputs[0]!) : 0;
}
