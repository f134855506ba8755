import { ELEMENT_TYPES } from "../../../worker/element-types.js";
import { type ElementType, Graph, type Node, type Value, type ValueType } from "../graph/graph.js";
import type { Storage } from "../run/storage.js";
import type { Trace } from "../tensor/trace.js";
import { BatchArithmetic, dependsOnBatchSize } from "./batch-size.js";

/** A function, traced at one batch size. */
export interface TracedFunction {
  trace: Trace;
  outputs: Value[];
}

/** A graph of standard operators that reads only its inputs and weights. Its shapes are those of the first trace. */
export interface Model {
  inputs: Value[];
  nodes: Node[];
  outputs: Value[];
  weights: Map<Value, Storage>;
}

/** The same thing in each trace. */
type Versions<T> = readonly T[];

const keyOf = (nodes: Versions<Node>): string => nodes.map(({ outputs }) => outputs[0]!.name).join();
const makersOf = (values: Versions<Value>): Versions<Node> => values.map(({ node }) => node);
const column = <T>(lists: Versions<readonly T[]>, at: number): Versions<T> => lists.map((list) => list[at]!);
const inputsOf = (nodes: Versions<Node>): Versions<Value>[] =>
  nodes[0]!.inputs.map((_, at) => nodes.map(({ inputs }) => inputs[at]!));

/** The nodes that the outputs need, in an order in which they can run. */
function matchNodes(traced: Versions<TracedFunction>, outputs: Versions<Value>[]): Versions<Node>[] {
  const found = new Map(outputs.map(makersOf).map((nodes) => [keyOf(nodes), nodes]));
  for (const nodes of found.values()) {
    const kinds = new Set(nodes.map(({ op, inputs, attributes }) => JSON.stringify([op, inputs.length, attributes])));
    if (kinds.size > 1) throw dependsOnBatchSize(`the operator ${nodes[0]!.op}`);
    for (const makers of inputsOf(nodes).map(makersOf)) found.set(keyOf(makers), makers);
  }
  const places = new Map(traced[0]!.trace.graph.nodes.map((node, place) => [node, place]));
  return [...found.values()].sort(([a], [b]) => places.get(a!)! - places.get(b!)!);
}

function checkStandard({ op, attributes }: Node): void {
  if (op === "host") throw new Error(`cannot export ${attributes.name}, which only a running tsrun job can compute`);
  if (op.includes(":")) throw new Error(`cannot export ${op}, which is not a standard ONNX operator`);
}

/**
 * Makes one model of a function's traces at one or all of the trial sizes. `declared` are the inputs as the model's
 * users will pass them, and `batch` says where among them the batch size can be read.
 */
export function mergeTraces(
  traced: Versions<TracedFunction>,
  declared: readonly ValueType[],
  batch: { input: number; axis: number },
): Model {
  const graph = new Graph();
  const inputs = declared.map((type) => graph.input(type));
  const weights = new Map<Value, Storage>();
  const arithmetic = new BatchArithmetic(graph, inputs[batch.input]!, batch.axis);
  const merged = new Map<string, readonly Value[]>();
  const read = (values: Versions<Value>): Value =>
    merged.get(keyOf(makersOf(values)))![values[0]!.node.outputs.indexOf(values[0]!)]!;

  const inputFor = (nodes: Versions<Node>): Value => {
    const [value, { trace }] = [nodes[0]!.outputs[0]!, traced[0]!];
    const sources = nodes.map(({ outputs }, at) => traced[at]!.trace.sources.get(outputs[0]!));
    if (typeof sources[0] !== "number" && !trace.isVariable(value)) {
      throw new Error(
        "cannot export random numbers; call eval() on a model with dropout, and pass noise in as an input",
      );
    }
    if (new Set(sources).size > 1) throw dependsOnBatchSize("the choice of a weight or an input");
    if (typeof sources[0] === "number") return graph.cast(inputs[sources[0]]!, value.dtype);
    const weight = graph.input(value);
    weights.set(weight, sources[0] as Storage);
    return weight;
  };
  const copy = (nodes: Versions<Node>): readonly Value[] => {
    const node = nodes[0]!;
    checkStandard(node);
    if (node.op === "input") return [inputFor(nodes)];
    if (node.op === "constant") return [arithmetic.constantFor(nodes)];
    const operands = inputsOf(nodes).map(read);
    return node.op === "barrier"
      ? operands
      : graph.add(node.op, operands, node.outputs, { attributes: node.attributes }).outputs;
  };

  const lists = traced.map(({ outputs }) => outputs);
  if (lists.some(({ length }) => length !== lists[0]!.length)) throw dependsOnBatchSize("the number of results");
  const results = lists[0]!.map((_, at) => column(lists, at));
  for (const nodes of matchNodes(traced, results)) merged.set(keyOf(nodes), copy(nodes));
  const outputs = results.map((values) => graph.add("Identity", [read(values)], [values[0]!]).outputs[0]!);
  return { inputs, nodes: graph.nodes.filter(({ op }) => op !== "input"), outputs, weights };
}

/** An exported model takes the kind of array that it was shown, such as int64 for token ids, and converts it itself. */
export function declaredType(data: unknown, type: ValueType): ValueType {
  const [name] =
    Object.entries(ELEMENT_TYPES).find(([name, { array }]) => data instanceof array && !/float16/.test(name)) ?? [];
  return { shape: type.shape, dtype: (name as ElementType | undefined) ?? type.dtype };
}
