// Writes the few protobuf messages of onnx.proto that a model needs; the numbers are that file's field numbers.
import { bytesOf, ELEMENT_TYPES } from "../../../worker/element-types.js";
import { type Attributes, byteLengthOf, type Node, type Value, type ValueType } from "./graph.js";

const IR_VERSION = 9;
const STANDARD_OPSET = 19;
const STORED_EXTERNALLY = 1;
const ATTRIBUTE_TYPES = { float: 1, int: 2, string: 3, ints: 7 };

/** A self-contained part of a graph: every node reads only `inputs` and earlier nodes. */
export interface Subgraph {
  inputs: readonly Value[];
  nodes: readonly Node[];
  outputs: readonly Value[];
}

/** How a model that leaves tsrun differs from one that it runs itself. */
export interface Presentation {
  nameOf?(value: Value): string;
  /** A string names a length that is not fixed. */
  dimensionsOf?(value: Value): readonly (number | string)[];
  /** The size of further initializers, which the caller writes straight after the model. */
  appendedBytes?: number;
}

/** A part of another file, which is named relative to the model. */
export interface ExternalData {
  location: string;
  offset: number;
  length: number;
}

function varint(value: number): number[] {
  const bytes: number[] = [];
  let rest = BigInt.asUintN(64, BigInt(value));
  for (; rest > 127n; rest >>= 7n) bytes.push(Number(rest & 127n) | 128);
  return [...bytes, Number(rest)];
}

function integer(field: number, value: number): Uint8Array {
  return Buffer.from([...varint(field << 3), ...varint(value)]);
}

function float(field: number, value: number): Uint8Array {
  return Buffer.from([(field << 3) | 5, ...new Uint8Array(Float32Array.of(value).buffer)]);
}

/** The start of a message whose last `following` bytes are written separately. */
function message(field: number, parts: readonly Uint8Array[], following = 0): Uint8Array {
  const length = parts.reduce((sum, part) => sum + part.length, following);
  return Buffer.concat([Buffer.from([...varint((field << 3) | 2), ...varint(length)]), ...parts]);
}

function text(field: number, value: string): Uint8Array {
  return message(field, [Buffer.from(value)]);
}

function attributeValue(value: Attributes[string]): Uint8Array[] {
  if (typeof value === "number") return [integer(3, value), integer(20, ATTRIBUTE_TYPES.int)];
  if (typeof value === "string") return [text(4, value), integer(20, ATTRIBUTE_TYPES.string)];
  if ("float" in value) return [float(2, value.float), integer(20, ATTRIBUTE_TYPES.float)];
  return [...value.map((item) => integer(8, item)), integer(20, ATTRIBUTE_TYPES.ints)];
}

function domainOf({ op }: Node): string {
  return op.slice(0, Math.max(op.indexOf(":"), 0));
}

function operator(node: Node, nameOf: (value: Value) => string): Uint8Array {
  return message(1, [
    ...node.inputs.map((value) => text(1, nameOf(value))),
    ...node.outputs.map((value) => text(2, nameOf(value))),
    text(3, nameOf(node.outputs[0]!)),
    text(4, node.op.slice(node.op.indexOf(":") + 1)),
    ...Object.entries(node.attributes).map(([name, value]) => message(5, [text(1, name), ...attributeValue(value)])),
    text(7, domainOf(node)),
  ]);
}

function tensorFields(name: string, { shape, dtype }: ValueType): Uint8Array[] {
  return [...shape.map((length) => integer(1, length)), integer(2, ELEMENT_TYPES[dtype].onnx), text(8, name)];
}

/** An initializer, up to where its elements begin. */
export function initializerHeader(name: string, type: ValueType): Uint8Array {
  const bytes = byteLengthOf(type);
  return message(5, [...tensorFields(name, type), message(9, [], bytes)], bytes);
}

export function externalInitializer(name: string, type: ValueType, data: ExternalData): Uint8Array {
  const entries = Object.entries(data).map(([key, value]) => message(13, [text(1, key), text(2, String(value))]));
  return message(5, [...tensorFields(name, type), ...entries, integer(14, STORED_EXTERNALLY)]);
}

export function encodeModel({ inputs, nodes, outputs }: Subgraph, presentation: Presentation = {}): Uint8Array {
  const { nameOf = ({ name }) => name, dimensionsOf = ({ shape }) => shape, appendedBytes } = presentation;
  const valueInfo = (field: number, value: Value): Uint8Array => {
    const dimensions = dimensionsOf(value).map((length) =>
      message(1, [typeof length === "string" ? text(2, length) : integer(1, length)]),
    );
    const tensorType = message(1, [integer(1, ELEMENT_TYPES[value.dtype].onnx), message(2, dimensions)]);
    return message(field, [text(1, nameOf(value)), message(2, [tensorType])]);
  };
  const encodeNode = (node: Node): Uint8Array[] =>
    node.op === "constant"
      ? [initializerHeader(nameOf(node.outputs[0]!), node.outputs[0]!), bytesOf(node.data!)]
      : [operator(node, nameOf)];
  const graph = [
    ...nodes.flatMap(encodeNode),
    text(2, "tsrun"),
    ...inputs.map((value) => valueInfo(11, value)),
    ...outputs.map((value) => valueInfo(12, value)),
  ];
  const domains = new Set(["", ...nodes.map(domainOf)]);
  return Buffer.concat([
    integer(1, IR_VERSION),
    text(2, "tsrun"),
    ...[...domains].map((domain) => message(8, [text(1, domain), integer(2, domain === "" ? STANDARD_OPSET : 1)])),
    message(7, graph, appendedBytes),
  ]);
}
