// Matrix products read and write either orientation for free, which saves the copies around them.
import type { Graph, Node, Value } from "../graph/graph.js";
import { dense, permute, reshape, type View, viewOf } from "../graph/view.js";
import { type Rule, unshaped } from "./rule.js";

const BATCHED = "com.microsoft:FusedMatMul";

/** A stack of matrices, each with one line for every row or column of the result, summed along `depth`. */
export interface Factor {
  /** [stack, lines, depth], or [stack, depth, lines] if `depthFirst`. */
  value: Value;
  depthFirst: boolean;
  lines: number;
}

/** The result is [stack, left.lines, right.lines]. */
export interface Product {
  left: Factor;
  right: Factor;
  stack: number;
  depth: number;
}

export function productOf({ op, inputs, attributes }: Node): Product | undefined {
  if (!["Gemm", "MatMul", BATCHED].includes(op) || inputs.length !== 2 || "alpha" in attributes) return undefined;
  const [a, b] = inputs as [Value, Value];
  const stackOf = ({ shape }: Value): number => (shape.length === 3 ? shape[0]! : shape.length === 2 ? 1 : Number.NaN);
  if (a.dtype !== "float32" || stackOf(a) !== stackOf(b)) return undefined;
  const factor = (value: Value, depthFirst: boolean): Factor => ({
    value,
    depthFirst,
    lines: value.shape.at(depthFirst ? -1 : -2)!,
  });
  const left = factor(a, attributes.transA === 1);
  const depth = a.shape.at(left.depthFirst ? -2 : -1)!;
  return { left, right: factor(b, attributes.transB !== 1), stack: stackOf(a), depth };
}

export function multiply(graph: Graph, { left, right, stack }: Product): Value {
  const leading = stack === 1 ? [] : [stack];
  const operands = [left, right].map(({ value }) => graph.reshape(value, [...leading, ...value.shape.slice(-2)]));
  const attributes = { transA: Number(left.depthFirst), transB: Number(!right.depthFirst) };
  return graph.op(stack === 1 ? "Gemm" : BATCHED, operands, [...leading, left.lines, right.lines], attributes);
}

/** What a Transpose gives, as a view of `source`, which has the elements of its input. */
export function transposedView(graph: Graph, { inputs, attributes }: Node, source: View): View {
  return permute(reshape(graph, source, inputs[0]!.shape), attributes.perm as number[]);
}

/** Whether copying a view out moves whole runs of neighbouring elements, which is several times as quick. */
const keepsRuns = ({ axes }: View): boolean => axes.flat().at(-1)?.stride === 1;

function swapLastTwo(graph: Graph, view: View, [rows, columns]: readonly number[], stack: number): View {
  return permute(reshape(graph, view, [stack, rows!, columns!]), [0, 2, 1]);
}

/** WebGPU has no kernel for a stack of transposed matrices. */
const canTranspose = ({ stack }: Product, device: string): boolean => stack === 1 || device !== "webgpu";

export const readTransposed: Rule = (node, { graph, device }) => {
  const product = productOf(node);
  if (!product || !canTranspose(product, device)) return undefined;
  const [left, right] = [product.left, product.right].map((factor): Factor => {
    const maker = unshaped(factor.value).node;
    if (maker.op !== "Transpose") return factor;
    const view = transposedView(graph, maker, viewOf(maker.inputs[0]!));
    const swapped = swapLastTwo(graph, view, factor.value.shape.slice(-2), product.stack);
    if (keepsRuns(view) || !keepsRuns(swapped)) return factor;
    return { ...factor, value: dense(graph, swapped), depthFirst: !factor.depthFirst };
  }) as [Factor, Factor];
  return left === product.left && right === product.right ? undefined : multiply(graph, { ...product, left, right });
};

/** (AB)ᵀ is BᵀAᵀ. This leaves two transposes in a row, which `joinTransposes` then takes away. */
export const writeTransposed: Rule = (node, { graph, device, soleReader }) => {
  const product = productOf(node);
  const reader = product && canTranspose(product, device) ? soleReader(node.outputs[0]!) : undefined;
  if (!product || reader?.op !== "Transpose") return undefined;
  if (keepsRuns(transposedView(graph, reader, viewOf(node.outputs[0]!)))) return undefined;
  const { left, right, stack } = product;
  const swapped = multiply(graph, { ...product, left: right, right: left });
  const original = swapLastTwo(graph, viewOf(swapped), [right.lines, left.lines], stack);
  const wanted = transposedView(graph, reader, original);
  return wanted.base === swapped && keepsRuns(wanted) ? dense(graph, original) : undefined;
};

export const joinTransposes: Rule = (node, { graph, soleReader }) => {
  const first = node.op === "Transpose" ? unshaped(node.inputs[0]!) : undefined;
  if (first?.node.op !== "Transpose" || soleReader(first) !== node) return undefined;
  const source = first.node.inputs[0]!;
  const both = transposedView(graph, node, transposedView(graph, first.node, viewOf(source)));
  return both.base === source ? dense(graph, both) : undefined;
};
