// Most of what a backward pass keeps from the forward pass is one cheap step from something else that it keeps: the
// inside of a GELU or a layer norm, a dropout mask, a padded copy. This pass finds the moment at which most memory is
// in use, and has such values computed again after it. It knows no layers, so it serves those written by hand too.
import { byteLengthOf, type Graph, type Node, sizeOf, type Value } from "../graph/graph.js";
import { BLOCKED } from "../lower/conv-blocked.js";
import { ownerOf } from "../schedule/aliases.js";
import { isHalf } from "../schedule/order.js";
import { isGiven, peakOf } from "../schedule/peak.js";
import { sinkSide, Vertex } from "./min-cut.js";

/** Below this peak, a program's time matters more than its memory. */
const FEWEST_BYTES = 64 * 2 ** 20;
/** The time for one pass over an array is worth this share of its memory. */
const PRICE_OF_A_PASS = 1 / 6;
/** In mixed precision an array is half the size, and the user has asked for less memory rather than less time. */
const MIXED_PRECISION_DISCOUNT = 1 / 4;
/** Recomputing is dropped if the peak stays above this share of what it was. */
const WORTHWHILE = 0.9;

const costing = (passes: number, ops: string): [string, number][] => ops.split(" ").map((op) => [op, passes]);
/** The operators that may be repeated, and about how many passes over their result each takes. */
const PASSES = new Map([
  ...costing(0, "Reshape"),
  ...costing(1, "Abs Add BatchNormalization Cast Div Exp Max Min Mul Neg Reciprocal Relu Sqrt Sub"),
  ...costing(1, "And Equal Greater GreaterOrEqual Less LessOrEqual Not Or"),
  ...costing(1, `Concat Expand Pad Slice ${BLOCKED}:ReorderInput`),
  ...costing(2, "Transpose Where"),
  ...costing(4, "Erf Sigmoid Tanh"),
]);

/** A cast to or from half precision is made in the same pass as its neighbour. */
const passesOf = ({ op, inputs, outputs }: Node): number | undefined =>
  op === "Cast" && [...inputs, ...outputs].some(isHalf) ? 0 : PASSES.get(op);

/** The nodes that read float inputs, or what comes from those alone. */
function readersOfWeights(nodes: readonly Node[]): Set<Node> {
  const [weights, readers] = [new Set<Node>(), new Set<Node>()];
  for (const node of nodes) {
    const operands = node.inputs.map((input) => input.node).filter(({ op }) => op !== "constant");
    if (operands.some((operand) => weights.has(operand))) readers.add(node);
    const isWeight = node.op === "input" ? node.outputs[0]!.dtype === "float32" : readers.has(node);
    if (isWeight && operands.every((operand) => weights.has(operand))) weights.add(node);
  }
  return readers;
}

/**
 * Which nodes to repeat so that `wanted` is there later. Each array is two vertices: cutting before the first pays for
 * computing it again, and cutting between them pays for keeping it.
 */
function chooseRepeated(wanted: ReadonlySet<Value>, canRepeat: (node: Node) => boolean): Set<Node> {
  const [source, sink] = [new Vertex(), new Vertex()];
  const arrays = new Map<Value, { made: Vertex; read: Vertex }>();
  const feed = (value: Value, reader: Vertex): void => {
    const owner = ownerOf(value);
    if (isGiven(owner.node)) return;
    if (!arrays.has(owner)) arrays.set(owner, { made: new Vertex(), read: new Vertex() });
    arrays.get(owner)!.read.connect(reader, Number.POSITIVE_INFINITY);
  };
  const pricePerElement = PRICE_OF_A_PASS * 4 * ([...wanted].some(isHalf) ? MIXED_PRECISION_DISCOUNT : 1);
  for (const value of wanted) feed(value, sink);
  for (const [value, { made, read }] of arrays) {
    const passes = canRepeat(value.node) ? passesOf(value.node) : undefined;
    const price = Math.ceil((passes ?? Number.POSITIVE_INFINITY) * pricePerElement * sizeOf(value.shape));
    source.connect(made, Number.isNaN(price) ? Number.POSITIVE_INFINITY : price);
    made.connect(read, byteLengthOf(value));
    if (passes !== undefined) for (const input of value.node.inputs) feed(input, made);
  }
  const later = sinkSide(source, sink);
  return new Set([...arrays].flatMap(([value, { made }]) => (later.has(made) ? value.node : [])));
}

/**
 * `graph.nodes` must all be needed for `roots`. With `pinWeights`, no weight is read at a new point, since every rank
 * must fetch sharded weights in one order whatever the shape of its batch.
 */
export function rematerialize(graph: Graph, roots: readonly Value[], pinWeights: boolean): void {
  const original = [...graph.nodes];
  const peak = peakOf(original, roots);
  if (peak.bytes < FEWEST_BYTES) return;
  const [early, late] = [new Set(original.slice(0, peak.next)), original.slice(peak.next)];
  const pinned = pinWeights ? readersOfWeights(original) : new Set<Node>();
  for (const root of roots) pinned.add(ownerOf(root).node);
  const wanted = new Set(late.flatMap(({ inputs }) => inputs).filter((input) => early.has(ownerOf(input).node)));
  const repeated = chooseRepeated(wanted, (node) => node.outputs.length === 1 && !pinned.has(node));

  const copies = new Map<Value, Value>();
  const current = (value: Value): Value => copies.get(value) ?? value;
  const lacksCopy = (value: Value): boolean =>
    early.has(value.node) && repeated.has(ownerOf(value).node) && !copies.has(value);
  // A chain of repeated nodes can be longer than the call stack allows.
  const copyOf = (last: Value): Value => {
    const path = [last].filter(lacksCopy);
    for (let value = path.at(-1); value; value = path.at(-1)) {
      const { op, inputs, attributes } = value.node;
      const missing = inputs.find(lacksCopy);
      if (missing) path.push(missing);
      else copies.set(path.pop()!, graph.add(op, inputs.map(current), [value], { attributes }).outputs[0]!);
    }
    return current(last);
  };
  const originalInputs = late.map(({ inputs }) => inputs);
  graph.nodes.length = peak.next;
  for (const node of late) graph.nodes.push(Object.assign(node, { inputs: node.inputs.map(copyOf) }));

  if (peakOf(graph.nodes, roots).bytes <= WORTHWHILE * peak.bytes) return;
  graph.nodes.length = peak.next;
  for (const [at, node] of late.entries()) graph.nodes.push(Object.assign(node, { inputs: originalInputs[at] }));
}
