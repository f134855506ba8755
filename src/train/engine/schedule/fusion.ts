// Elementwise operators spend their time waiting for memory. The addon runs a chain of them in one pass, with the
// instructions that are written here: see native/engine/fused.h.
import { bytesPerElement } from "../../../worker/element-types.js";
import { type Node, type Shape, sizeOf, type Value } from "../graph/graph.js";
import type { Subgraph } from "../graph/onnx.js";
import { broadcastTo, mergedRuns, permute, type Run, viewOf } from "../graph/view.js";
import { ownerOf } from "./aliases.js";

/** Only what is exact, or rounded as IEEE 754 says, so that the results do not depend on having the addon. */
export const FUSED_OPERATIONS: ReadonlySet<string> = new Set([
  ..."Add Sub Mul Div Neg Abs Sqrt Relu Equal Less LessOrEqual".split(" ").map((op) => `${op}_float32`),
  ..."Add Mul Equal Less LessOrEqual".split(" ").map((op) => `${op}_int32`),
  ..."And Or Not".split(" ").map((op) => `${op}_bool`),
  ..."bool_float32 int32_float32 bfloat16_float32 float32_bfloat16".split(" ").map((types) => `Cast_${types}`),
  "Where_bool_float32",
]);
const MIRRORED: Record<string, string> = { Greater: "Less", GreaterOrEqual: "LessOrEqual" };

/** A smaller operator costs less in a session that it shares with its neighbours. */
const MIN_ELEMENTS = 2 ** 11;
/** ONNX Runtime is better at moving shorter runs of elements. */
const MIN_RUN = 8;
const MAX_RANK = 8;
const WORD_BYTES = 4;

/** Where in `value` an operator finds the operand for each element of its result. */
interface Access {
  value: Value;
  offset: number;
  runs: readonly Run[];
}

export interface Instruction {
  operation: string;
  to: number;
  from: number[];
  width?: number;
  offset?: number;
  sizes?: number[];
  strides?: number[];
}

export interface FusedKernel {
  length: number;
  registerCount: number;
  setupCount: number;
  instructions: Instruction[];
}

function broadcast(value: Value, shape: Shape): Access {
  return { value, offset: 0, runs: mergedRuns(broadcastTo(viewOf(value), shape)) };
}

/** Only the form with a start and an end for every axis. */
function sliced({ inputs: [value, starts, _ends, ...more], outputs: [result] }: Node): Access | undefined {
  const first = Array.from<number | bigint, number>(starts!.node.data ?? [], Number);
  if (more.length > 0 || first.length !== value!.shape.length || first.some((start) => start < 0)) return undefined;
  const strides = first.map((_, axis) => sizeOf(value!.shape.slice(axis + 1)));
  const axes = result!.shape.map((size, axis) => (size === 1 ? [] : [{ size, stride: strides[axis]! }]));
  const offset = first.reduce((sum, start, axis) => sum + start * strides[axis]!, 0);
  return { value: value!, offset, runs: mergedRuns({ ...viewOf(result!), axes }) };
}

/** The operation, and how it reads its operands. An operator that only moves elements is a `Copy`. */
type Translation = { operation: string; operands: Access[] } | undefined;

/** Each holds for one list of inputs, since rewriting gives a node a new list. */
const translations = new WeakMap<Node, { inputs: Node["inputs"]; translation: Translation }>();

/** Every pass asks this of every node, and an unrolled recurrent layer has tens of thousands. */
function translate(node: Node): Translation {
  const known = translations.get(node);
  if (known?.inputs === node.inputs) return known.translation;
  const translation = translateAfresh(node);
  translations.set(node, { inputs: node.inputs, translation });
  return translation;
}

function translateAfresh(node: Node): Translation {
  const { op, inputs, attributes } = node;
  const [input, { shape, dtype }] = [inputs[0]!, node.outputs[0]!];
  const copy = (access?: Access) => access && { operation: "Copy", operands: [access] };
  if (op === "Expand") return copy(broadcast(input, shape));
  if (op === "Slice") return copy(sliced(node));
  if (op === "Transpose" && Array.isArray(attributes.perm)) {
    return copy({ value: input, offset: 0, runs: mergedRuns(permute(viewOf(input), attributes.perm)) });
  }
  const operation = `${MIRRORED[op] ?? op}_${input.dtype}${op === "Cast" || op === "Where" ? `_${dtype}` : ""}`;
  if (!FUSED_OPERATIONS.has(operation)) return undefined;
  return { operation, operands: (MIRRORED[op] ? inputs.toReversed() : inputs).map((value) => broadcast(value, shape)) };
}

/** Whether element n of the result reads element n of the operand, and there are no others. */
function isAligned({ value, runs }: Access): boolean {
  return runs.length === 1 && runs[0]!.stride === 1 && runs[0]!.size === sizeOf(value.shape);
}

export function isFusable(node: Node): boolean {
  const [result] = node.outputs;
  if (!result || node.inputs.length === 0 || sizeOf(result.shape) < MIN_ELEMENTS || result.dtype === "int64")
    return false;
  const isLoadable = ({ runs }: Access): boolean =>
    runs.length <= MAX_RANK && runs.at(-1)!.stride <= 1 && runs.at(-1)!.size >= MIN_RUN;
  return translate(node)?.operands.every(isLoadable) ?? false;
}

/** Whether a fusable node can run in the same pass as `chain`, whose results exist only one tile at a time. */
export function extendsChain(chain: ReadonlySet<Node>, node: Node): boolean {
  const [first = node] = chain;
  return (
    sizeOf(first.outputs[0]!.shape) === sizeOf(node.outputs[0]!.shape) &&
    translate(node)!.operands.every((access) => isAligned(access) || !chain.has(ownerOf(access.value).node))
  );
}

export function inputsOfChain(chain: ReadonlySet<Node>): Value[] {
  const operands = [...chain].flatMap((node) => translate(node)!.operands.map(({ value }) => value));
  return [...new Set(operands)].filter((value) => !chain.has(ownerOf(value).node));
}

/** The owners of the inputs that `result` may be written over: each tile of theirs has been read by then. */
export function overwritableInChain({ inputs, nodes }: Subgraph, result: Value): Value[] {
  const free = new Set(inputs.map(ownerOf));
  const position = nodes.indexOf(result.node);
  for (const [at, node] of nodes.entries()) {
    for (const access of translate(node)!.operands)
      if (at > position || !isAligned(access)) free.delete(ownerOf(access.value));
  }
  return [...free];
}

export function fuse({ inputs, nodes, outputs }: Subgraph): FusedKernel {
  const ports = [...inputs, ...outputs];
  const steps = nodes.map((node) => ({ ...translate(node)!, result: node.outputs[0]! }));
  const lastReads = new Map(
    steps.flatMap(({ operands }, at) => operands.map(({ value }) => [ownerOf(value), at] as const)),
  );
  const [setup, body]: [Instruction[], Instruction[]] = [[], []];
  const slots = new Map<Value, number>();
  const spare: number[] = [];
  let registerCount = 0;
  const newRegister = (): number => ports.length + registerCount++;
  const isWord = (value: Value): boolean => bytesPerElement(value.dtype) === WORD_BYTES;
  const load = ({ value, offset, runs }: Access, to: number): Instruction => ({
    operation: "Load",
    to,
    from: [ports.indexOf(value)],
    width: bytesPerElement(value.dtype),
    offset,
    sizes: runs.map(({ size }) => size),
    strides: runs.map(({ stride }) => stride),
  });

  for (const [at, { operation, operands, result }] of steps.entries()) {
    const done = new Set<number>();
    const slotOf = (access: Access): number => {
      const { value, runs } = access;
      const made = slots.get(ownerOf(value));
      if (made !== undefined) {
        if (made >= ports.length && lastReads.get(ownerOf(value)) === at) done.add(made);
        return made;
      }
      if (isAligned(access) && isWord(value)) return ports.indexOf(value);
      const isScalar = runs.length === 1 && runs[0]!.stride === 0;
      const register = (isScalar ? undefined : spare.pop()) ?? newRegister();
      (isScalar ? setup : body).push(load(access, register));
      if (!isScalar) done.add(register);
      return register;
    };
    const port = ports.indexOf(result);
    const destination = (): number => (port >= 0 && isWord(result) ? port : (spare.pop() ?? newRegister()));
    if (operation === "Copy" && !slots.has(ownerOf(operands[0]!.value))) body.push(load(operands[0]!, destination()));
    else {
      const from = operands.map(slotOf);
      spare.push(...done);
      body.push({ operation, to: destination(), from });
    }
    const { to } = body.at(-1)!;
    slots.set(result, to);
    if (port >= 0 && to !== port)
      body.push({ operation: "Store", to: port, from: [to], width: bytesPerElement(result.dtype) });
  }
  const length = sizeOf(steps[0]!.result.shape);
  return { length, registerCount, setupCount: setup.length, instructions: [...setup, ...body] };
}
