// What elementwise operations share: bringing operands to one type and shape, and gradients back from that shape.
import { type Attributes, range, sameShape, sizeOf } from "../graph/graph.js";
import { broadcastTo, dense, emptyView, type View, viewOf, withoutRepeats } from "../graph/view.js";
import { pointwise } from "../lower/elementwise.js";
import { broadcastShape } from "./axes.js";
import { checkTensor, type DType, type Operand, scalar, type Tensor, withGradient } from "./tensor.js";
import { currentTrace } from "./trace.js";
import { warnOnce } from "./warn-once.js";

const WIDENING: readonly DType[] = ["bool", "int32", "float32"];

function typeOf(operand: Operand | boolean): DType {
  if (typeof operand === "boolean") return "bool";
  if (typeof operand === "number") return operand === (operand | 0) ? "int32" : "float32";
  return checkTensor(operand).dtype;
}

export function convert(operand: Operand | boolean, dtype: DType): Tensor {
  if (typeof operand === "number" || typeof operand === "boolean") return scalar(Number(operand), dtype);
  if (checkTensor(operand).dtype === dtype) return operand;
  return dtype === "float32" ? operand.float() : dtype === "int32" ? operand.int() : operand.bool();
}

/** A whole number that float32 rounds, such as a hash's multiplier. */
function isLongInteger(operand: unknown): boolean {
  return Number.isSafeInteger(operand) && Math.fround(operand as number) !== operand;
}

/** Brings all to the widest of their types and `least`. A whole number counts as int32. */
export function promote<const Operands extends readonly (Operand | boolean)[]>(
  operands: Operands,
  least: DType = "int32",
): { -readonly [Index in keyof Operands]: Tensor } {
  const types = [least, ...operands.map(typeOf)];
  const dtype = WIDENING.findLast((candidate) => types.includes(candidate))!;
  const floats = operands.filter((operand) => typeOf(operand) === "float32");
  if (least !== "float32" && floats.length > 0 && floats.every(isLongInteger)) {
    warnOnce(`${floats[0]} does not fit in int32, so integers that meet it become float32, and lose their last digits`);
  }
  return operands.map((operand) => convert(operand, dtype)) as never;
}

/** One ONNX operator that broadcasts its inputs. It computes on distinct elements only, and has no derivative. */
export function elementwise(op: string, inputs: Tensor[], dtype = inputs.at(-1)!.dtype, attributes?: Attributes): View {
  const { graph } = currentTrace();
  const shape = broadcastShape(inputs);
  if (sizeOf(shape) === 0) return emptyView(graph, { shape, dtype });
  const operands = inputs.map(({ view }) => dense(graph, withoutRepeats(view)));
  return broadcastTo(viewOf(pointwise(graph, op, operands, attributes, dtype)), shape);
}

/** Undoes broadcasting, for a gradient. */
export function sumTo(gradient: Tensor, { shape }: Tensor): Tensor {
  if (sameShape(gradient.shape, shape)) return gradient;
  const rank = gradient.shape.length;
  const stretched = range(rank).filter((axis) => (shape.at(axis - rank) ?? 1) !== gradient.shape[axis]);
  return gradient.sum(stretched, true).reshape(shape);
}

type Slope = (gradient: Tensor, output: Tensor) => Tensor;

/** `slopes` gives each input's gradient, in the result's shape. */
export function withSlopes(result: Tensor | View, inputs: Tensor[], ...slopes: Slope[]): Tensor {
  return withGradient(result, inputs, (gradient, output, wanted) =>
    inputs.map((input, at) => wanted[at] && sumTo(slopes[at]!(gradient, output), input)),
  );
}

export function checkFlag(name: string, value: unknown): boolean | undefined {
  if (value === undefined || typeof value === "boolean") return value;
  throw new TypeError(`${name} must be true or false, but is ${value}`);
}
