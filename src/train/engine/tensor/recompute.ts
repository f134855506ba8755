// A value stays in memory until its last reader has run. So the way to drop an activation after the forward pass is to
// let the backward pass read a copy of it, made by copies of the nodes that made it. No JavaScript runs twice, which is
// why random masks come out the same and running statistics are updated once.
import type { Graph, Node, Value } from "../graph/graph.js";

/** A part of the forward pass whose values the backward pass computes again. */
export interface Region {
  readonly outer: Region | undefined;
  /** The nodes to repeat, each with its place in the graph. */
  readonly nodes: ReadonlyMap<Node, number>;
  /** Values that the backward pass reads in place of others. */
  readonly replacements?: ReadonlyMap<Value, Value>;
}

/** What recomputation needs of a trace. */
interface Recording {
  readonly graph: Graph;
  isVariable(value: Value): boolean;
  /** A second graph input from the same source. */
  inputAgain(value: Value): Value;
}

/** Adds to `nodes` those that the graph has gained since it had `start`, and that can be repeated. */
export function collectNodes(
  graph: Graph,
  start: number,
  nodes: Map<Node, number>,
  canRefill?: (input: Value) => boolean,
): void {
  for (let place = start; place < graph.nodes.length; place++) {
    const node = graph.nodes[place]!;
    // A host call may be a collective, so its results are kept.
    const repeats = node.op === "input" ? canRefill?.(node.outputs[0]!) : node.op !== "constant" && node.op !== "host";
    if (repeats) nodes.set(node, place);
  }
}

/** The copies that one backward pass has made. Each is made when a derivative first reads it. */
export class Recomputation {
  readonly #trace: Recording;
  readonly #copies = new Map<Region, Map<Value, Value>>();

  constructor(trace: Recording) {
    this.#trace = trace;
  }

  /** The nodes that `body` adds read copies of the region's values. */
  inside<T>(region: Region | undefined, body: () => T): T {
    return region ? this.#trace.graph.substituting((value) => this.#read(region, value), body) : body();
  }

  #read(region: Region | undefined, original: Value): Value {
    if (!region) return original;
    const value = region.replacements?.get(original) ?? original;
    return region.nodes.has(value.node) ? this.#copy(region, value) : this.#read(region.outer, value);
  }

  #copy(region: Region, value: Value): Value {
    const copies = this.#copies.get(region) ?? new Map<Value, Value>();
    this.#copies.set(region, copies);
    const missing = new Set(copies.has(value) ? [] : [value.node]);
    for (const node of missing) {
      for (const input of node.inputs) if (region.nodes.has(input.node) && !copies.has(input)) missing.add(input.node);
    }
    for (const node of [...missing].sort((a, b) => region.nodes.get(a)! - region.nodes.get(b)!)) {
      for (const input of node.inputs) if (!copies.has(input)) copies.set(input, this.#entering(region, input));
      const inputs = node.inputs.map((input) => copies.get(input)!);
      const outputs =
        node.op === "input"
          ? [this.#trace.inputAgain(node.outputs[0]!)]
          : this.#trace.graph.add(node.op, inputs, node.outputs, { attributes: node.attributes }).outputs;
      for (const [at, output] of node.outputs.entries()) copies.set(output, outputs[at]!);
    }
    return copies.get(value)!;
  }

  /** A barrier keeps optimisers from merging the copies with their originals again. */
  #entering(region: Region, input: Value): Value {
    const value = this.#read(region.outer, input);
    if (value.node.op === "constant" || this.#trace.isVariable(value)) return value;
    return this.#trace.graph.add("barrier", [value], [value]).outputs[0]!;
  }
}
