// Writes the few protobuf messages of onnx.proto that a model needs; the numbers are that file's field numbers.
import { ELEMENT_TYPES } from "../../../worker/element-types.js";
import type { Attributes, Node, Value } from "./graph.js";

const IR_VERSION = 9;
const STANDARD_OPSET = 19;
const ATTRIBUTE_TYPES = { float: 1, int: 2, string: 3, ints: 7 };

/** A self-contained part of a graph: every node reads only `inputs` and earlier nodes. */
export interface Subgraph {
  inputs: readonly Value[];
  nodes: readonly Node[];
  outputs: readonly Value[];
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

function message(field: number, parts: readonly Uint8Array[]): Uint8Array {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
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

function operator(node: Node): Uint8Array {
  return message(1, [
    ...node.inputs.map(({ name }) => text(1, name)),
    ...node.outputs.map(({ name }) => text(2, name)),
    text(3, node.outputs[0]!.name),
    text(4, node.op.slice(node.op.indexOf(":") + 1)),
    ...Object.entries(node.attributes).map(([name, value]) => message(5, [text(1, name), ...attributeValue(value)])),
    text(7, domainOf(node)),
  ]);
}

function initializer({ outputs, data }: Node): Uint8Array {
  const { name, shape, dtype } = outputs[0]!;
  return message(5, [
    ...shape.map((length) => integer(1, length)),
    integer(2, ELEMENT_TYPES[dtype].onnx),
    text(8, name),
    message(9, [new Uint8Array(data!.buffer, data!.byteOffset, data!.byteLength)]),
  ]);
}

function valueInfo(field: number, { name, shape, dtype }: Value): Uint8Array {
  const dimensions = shape.map((length) => message(1, [integer(1, length)]));
  const tensorType = message(1, [integer(1, ELEMENT_TYPES[dtype].onnx), message(2, dimensions)]);
  return message(field, [text(1, name), message(2, [tensorType])]);
}

export function encodeModel({ inputs, nodes, outputs }: Subgraph): Uint8Array {
  const domains = new Set(["", ...nodes.map(domainOf)]);
  return Buffer.concat([
    integer(1, IR_VERSION),
    message(7, [
      ...nodes.map((node) => (node.op === "constant" ? initializer(node) : operator(node))),
      text(2, "tsrun"),
      ...inputs.map((value) => valueInfo(11, value)),
      ...outputs.map((value) => valueInfo(12, value)),
    ]),
    ...[...domains].map((domain) => message(8, [text(1, domain), integer(2, domain === "" ? STANDARD_OPSET : 1)])),
  ]);
}
