// Rewrites a traced graph into one that gives the same results sooner and in less memory. The rules match operators,
// not layers, so a model written by hand from tensor operations gains as much as one made of ours.
import { type Attributes, Graph, type Node, type Value, type ValueType } from "../graph/graph.js";
import type { Target } from "../run/target.js";
import { convolveInstead, padToBlocks, splitDeepProduct } from "./blocked-products.js";
import { joinTransposes, readTransposed, writeTransposed } from "./products.js";
import { rematerialize } from "./rematerialize.js";
import { type Rule, unshaped } from "./rule.js";
import { joinPaddedParts, scatterIntoSum } from "./sums.js";

/** Each row is one sweep through the graph, in which the first rule that applies to a node replaces it. */
const SWEEPS: readonly (readonly Rule[])[] = [
  [readTransposed, scatterIntoSum, joinPaddedParts],
  [writeTransposed],
  [joinTransposes, splitDeepProduct, padToBlocks],
  [convolveInstead],
];

/** Adds to another graph, and never merges: a node that was made earlier would hold its memory until now. */
class Appender extends Graph {
  constructor(readonly host: Graph) {
    super(host.channelBlock);
  }

  override add(op: string, inputs: readonly Value[], types: readonly ValueType[], details?: Partial<Node>): Node {
    return this.host.add(op, inputs, types, details);
  }

  override multiOp(op: string, inputs: readonly Value[], types: readonly ValueType[], attributes: Attributes = {}) {
    return this.add(op, inputs, types, { attributes }).outputs;
  }
}

/** Takes the nodes out of the graph, and gives those that the roots or the host need. */
function takeLiveNodes(graph: Graph, roots: readonly Value[]): Node[] {
  const effects = graph.nodes.filter(({ op, outputs }) => op === "host" && outputs.length === 0);
  const live = new Set([...roots.map(({ node }) => node), ...effects]);
  for (const node of live) for (const input of node.inputs) live.add(input.node);
  return graph.nodes.splice(0).filter((node) => live.has(node));
}

/** For each array, the one node that reads it, or null if there are several or it is a root. */
function soleReaders(nodes: readonly Node[], roots: readonly Value[]): Map<Value, Node | null> {
  const readers = new Map<Value, Node | null>(roots.map((root) => [unshaped(root), null]));
  for (const node of nodes) {
    if (node.op === "Reshape") continue;
    for (const input of node.inputs.map(unshaped)) readers.set(input, readers.has(input) ? null : node);
  }
  return readers;
}

function sweep(host: Graph, roots: readonly Value[], rules: readonly Rule[], { device }: Target): Value[] {
  const nodes = takeLiveNodes(host, roots);
  const readers = soleReaders(nodes, roots);
  const graph = new Appender(host);
  const context = { graph, device, soleReader: (value: Value) => readers.get(unshaped(value)) ?? undefined };
  const replacements = new Map<Value, Value>();
  const current = (value: Value): Value => replacements.get(value) ?? value;

  for (const node of nodes) {
    Object.assign(node, { inputs: node.inputs.map(current) });
    let replacement: Value | undefined;
    for (const rule of rules) replacement ??= rule(node, context);
    if (!replacement) {
      host.nodes.push(node);
      continue;
    }
    const [result, array] = [node.outputs[0]!, unshaped(replacement)];
    replacements.set(result, graph.reshape(array, result.shape));
    readers.set(array, readers.has(array) ? null : (readers.get(result) ?? null));
  }
  return roots.map(current);
}

/**
 * Changes `graph` in place, and gives the values that stand for `roots`. Inputs and host calls stay the same objects,
 * and every new node runs where the one that it replaces did. `pinWeights` is for programs that fetch their weights.
 */
export function rewrite(graph: Graph, roots: readonly Value[], target: Target, { pinWeights = false } = {}): Value[] {
  const results = SWEEPS.reduce((values, rules) => sweep(graph, values, rules, target), [...roots]);
  for (const node of takeLiveNodes(graph, results)) graph.nodes.push(node);
  rematerialize(graph, results, pinWeights);
  return results;
}
