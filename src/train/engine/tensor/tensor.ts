import { type Array as JaxArray, lax, numpy as np } from "@jax-js/jax";
import type { TypesAmong } from "../../../worker/element-types.js";
import { type Attributes, describeType, range, type Shape, sizeOf, type ValueType } from "../graph/graph.js";
import { dense, type View, viewOf } from "../graph/view.js";
import { castView } from "../lower/rule.js";
import { type Axes, axisOf, listOf } from "./axes.js";
import { applyJax, type JaxFunction } from "./jax.js";
import { currentTrace, type Trace } from "./trace.js";

export type DType = TypesAmong<"float32" | "int32" | "bool">;
export type Operand = Tensor | number;

/** @internal What each result of `relu()` came from. */
export const reluInputs = new WeakMap<Tensor, Tensor>();

const binary = (fn: (a: JaxArray, b: JaxArray) => JaxArray): JaxFunction => fn as JaxFunction;
const [subtract, divide] = [binary(np.subtract), binary(np.trueDivide)];

/**
 * An array inside a function that is being compiled. It has a shape but no numbers yet, and can be used any number of
 * times. Methods are named and broadcast as in PyTorch.
 */
export abstract class Tensor {
  abstract readonly shape: Shape;
  abstract readonly dtype: DType;
  /** @internal */
  abstract readonly view: View;

  get size(): number {
    return sizeOf(this.shape);
  }

  add(other: Operand): Tensor {
    return combine(np.add, this, other);
  }
  sub(other: Operand): Tensor {
    return combine(subtract, countable(this), other);
  }
  mul(other: Operand): Tensor {
    return combine(np.multiply, this, other);
  }
  div(other: Operand): Tensor {
    return combine(divide, this.float(), other);
  }
  maximum(other: Operand): Tensor {
    return combine(np.maximum, this, other);
  }
  minimum(other: Operand): Tensor {
    return combine(np.minimum, this, other);
  }
  clamp(lowest: Operand, highest: Operand): Tensor {
    return this.maximum(lowest).minimum(highest);
  }
  neg(): Tensor {
    return jaxOp(np.negative, countable(this));
  }
  square(): Tensor {
    return this.mul(this);
  }
  sqrt(): Tensor {
    return jaxOp(np.sqrt, this.float());
  }
  exp(): Tensor {
    return jaxOp(np.exp, this.float());
  }
  log(): Tensor {
    return jaxOp(np.log, this.float());
  }
  sin(): Tensor {
    return jaxOp(np.sin, this.float());
  }
  cos(): Tensor {
    return jaxOp(np.cos, this.float());
  }
  erf(): Tensor {
    return jaxOp(lax.erf, this.float());
  }

  // These have derivatives of our own: jax-js's differ from PyTorch's at 0, or overflow to NaN.
  abs(): Tensor {
    return unary("Abs", this, (x) => onnxOp("Sign", [x.detach()]));
  }
  relu(): Tensor {
    const output = unary("Relu", this, (_, y) => y.gt(0));
    reluInputs.set(output, this);
    return output;
  }
  sigmoid(): Tensor {
    return unary("Sigmoid", this, (_, y) => y.sub(y.square()));
  }
  tanh(): Tensor {
    return unary("Tanh", this, (_, y) => y.square().neg().add(1));
  }
  pow(exponent: number): Tensor {
    const x = this.float();
    const slope = (): Tensor => (exponent === 0 ? scalar(0) : x.pow(exponent - 1).mul(exponent));
    return withGradient(onnxOp("Pow", [x, scalar(exponent)]), [x], (gradient) => [gradient.mul(slope())]);
  }

  eq(other: Operand): Tensor {
    return combine(np.equal, this, other);
  }
  ne(other: Operand): Tensor {
    return combine(np.notEqual, this, other);
  }
  lt(other: Operand): Tensor {
    return combine(np.less, this, other);
  }
  le(other: Operand): Tensor {
    return combine(np.lessEqual, this, other);
  }
  gt(other: Operand): Tensor {
    return combine(np.greater, this, other);
  }
  ge(other: Operand): Tensor {
    return combine(np.greaterEqual, this, other);
  }
  maskedFill(mask: Tensor, value: number): Tensor {
    return jaxOp((condition, x) => np.where(condition!, value, x!), mask, this);
  }

  sum(axes?: Axes, keepDims = false): Tensor {
    return jaxOp((x) => x!.sum(listOf(axes), { keepdims: keepDims }), countable(this));
  }
  mean(axes?: Axes, keepDims = false): Tensor {
    return jaxOp((x) => x!.mean(listOf(axes), { keepdims: keepDims }), this.float());
  }
  max(axes?: Axes, keepDims = false): Tensor {
    return jaxOp((x) => x!.max(listOf(axes), { keepdims: keepDims }), this);
  }
  min(axes?: Axes, keepDims = false): Tensor {
    return jaxOp((x) => x!.min(listOf(axes), { keepdims: keepDims }), this);
  }
  argmax(axis?: number): Tensor {
    return jaxOp((x) => np.argmax(x!, axis), this);
  }

  matmul(other: Tensor): Tensor {
    // jax-js 0.1.25 misorders the batch axes when one side has fewer of them, so both get the same number.
    const [own, theirs] = [this.shape.length, other?.shape?.length ?? 0];
    if (own > 2 && theirs > 2 && own !== theirs) {
      return own < theirs ? this.unsqueeze(0).matmul(other) : this.matmul(other.unsqueeze(0));
    }
    return combine(binary(np.matmul), this, other);
  }
  /** One length may be -1. */
  reshape(shape: Shape): Tensor {
    return jaxOp((x) => x!.reshape([...shape]), this);
  }
  /** Joins the axes from `start` on into one. */
  flatten(start = 0): Tensor {
    return this.reshape([...this.shape.slice(0, start), -1]);
  }
  permute(order: readonly number[]): Tensor {
    return jaxOp((x) => x!.transpose([...order]), this);
  }
  transpose(first: number, second: number): Tensor {
    const [a, b] = [axisOf(this, first), axisOf(this, second)];
    return this.permute(range(this.shape.length).with(a, b).with(b, a));
  }
  unsqueeze(axis: number): Tensor {
    return jaxOp((x) => np.expandDims(x!, axis), this);
  }
  squeeze(axis: number): Tensor {
    return jaxOp((x) => np.squeeze(x!, axis), this);
  }
  expand(shape: Shape): Tensor {
    return jaxOp((x) => np.broadcastTo(x!, [...shape]), this);
  }
  /** Takes `length` elements from `start` along an axis. */
  narrow(axis: number, start: number, length: number): Tensor {
    const at = axisOf(this, axis);
    const from = start < 0 ? start + this.shape[at]! : start;
    const bounds = this.shape.map((size, each): [number, number] => (each === at ? [from, from + length] : [0, size]));
    return jaxOp((x) => x!.slice(...bounds), this);
  }
  /** Replaces an axis with the entries that `indices` picks from it. */
  indexSelect(axis: number, indices: Tensor): Tensor {
    return jaxOp((x, at) => np.take(x!, at!, axis), this, indices);
  }
  gather(axis: number, indices: Tensor): Tensor {
    return jaxOp((x, at) => np.takeAlongAxis(x!, at!, axis), this, indices);
  }

  /** The same numbers, through which no gradient flows. */
  detach(): Tensor {
    return tensorOf({ ...this.view });
  }
  float(): Tensor {
    return this.dtype === "float32" ? this : tensorOf(castView(currentTrace().graph, this.view, "float32"));
  }
  int(): Tensor {
    return this.dtype === "int32" ? this : tensorOf(castView(currentTrace().graph, this.view, "int32"));
  }
  toString(): string {
    return `Tensor ${describeType(this)}`;
  }
}

class TracedTensor extends Tensor {
  readonly shape: Shape;
  readonly dtype: DType;
  readonly #view: View;
  readonly #trace: WeakRef<Trace> = new WeakRef(currentTrace());

  constructor(view: View) {
    super();
    this.#view = view;
    this.shape = view.shape;
    this.dtype = view.dtype as DType;
  }

  get view(): View {
    if (this.#trace.deref() === currentTrace()) return this.#view;
    throw new Error(`${this} was kept from an earlier compilation; keep lasting values in a Parameter or ModuleBuffer`);
  }
}

/** @internal */
export function tensorOf(view: View): Tensor {
  return new TracedTensor(view);
}

/** @internal */
export function scalar(value: number, dtype: DType = "float32"): Tensor {
  return tensorOf(viewOf(currentTrace().graph.scalar(value, dtype)));
}

/** Calls a jax-js function, gradient included. Inside it, jax-js's rules hold: write `x.ref` to use an array twice. */
export function jaxOp(fn: (...arrays: JaxArray[]) => JaxArray, ...inputs: Tensor[]): Tensor {
  const stray = inputs.findIndex((input) => !(input instanceof Tensor));
  if (stray >= 0) {
    const hint = "pass arrays in as part of the batch, or wrap them with tensor()";
    throw new TypeError(`expected a Tensor, but got ${Object.prototype.toString.call(inputs[stray])}; ${hint}`);
  }
  return tensorOf(
    applyJax(
      fn,
      inputs.map((input) => input.view),
    ),
  );
}

/** @internal One ONNX operator with several results. A gradient that reaches one is an error: see `withGradient`. */
export function onnxOps(
  op: string,
  inputs: Tensor[],
  results: readonly ValueType[],
  attributes?: Attributes,
): Tensor[] {
  const trace = currentTrace();
  const views = inputs.map((input) => input.view);
  const operands = views.map((view) => dense(trace.graph, view));
  return trace.graph
    .multiOp(op, operands, results, attributes)
    .map((value) => tensorOf(trace.withoutDerivative(viewOf(value), views, `the ONNX operator ${op}`)));
}

/** @internal One ONNX operator, whose result has the element type of its first input. */
export function onnxOp(op: string, inputs: Tensor[], shape = inputs[0]!.shape, attributes?: Attributes): Tensor {
  return onnxOps(op, inputs, [{ shape, dtype: inputs[0]!.dtype }], attributes)[0]!;
}

/** Gives each input's gradient. It may leave out those that are not `wanted`, which would be dead code. */
type Derivative = (gradient: Tensor, output: Tensor, wanted: readonly boolean[]) => (Tensor | undefined)[];

/**
 * @internal Gives `result` a derivative. That can be differentiated in turn if it is made of differentiable operations
 * on the gradient, `inputs` and `output`. If it rests on a bare `onnxOp`, a second derivative is refused by name.
 */
export function withGradient(result: Tensor, inputs: Tensor[], derive: Derivative): Tensor {
  const views = inputs.map((input) => input.view);
  const output: Tensor = tensorOf(
    currentTrace().withDerivative(result.view, views, (gradient, wanted) =>
      derive(tensorOf(gradient), output, wanted).map((part) => part?.view),
    ),
  );
  return output;
}

/**
 * @internal Runs `body` as one operation, which PyTorch would run as one kernel. Errors call it by `name`, and mixed
 * precision rounds only its inputs and results. `body` must use the tensors that it is given.
 */
export function operation<const Inputs extends readonly (Tensor | undefined)[], Result extends Tensor | Tensor[]>(
  name: string,
  inputs: Inputs,
  body: (...inputs: Inputs) => Result,
): Result {
  return currentTrace().within(name, () => body(...inputs));
}

function unary(op: string, input: Tensor, slope: (x: Tensor, y: Tensor) => Tensor): Tensor {
  const x = input.float();
  return withGradient(onnxOp(op, [x]), [x], (gradient, y) => [gradient.mul(slope(x, y))]);
}

/** Brings both sides to one type first: float32 if either has fractions, else int32. */
function combine(fn: JaxFunction, left: Tensor, right: Operand): Tensor {
  const isWhole = typeof right === "number" && right === (right | 0) && left.dtype !== "float32";
  const other = typeof right === "number" ? scalar(right, isWhole ? "int32" : "float32") : right;
  if (!(other instanceof Tensor) || left.dtype === other.dtype) return jaxOp(fn, left, other);
  if (left.dtype === "float32" || other.dtype === "float32") return jaxOp(fn, left.float(), other.float());
  return jaxOp(fn, left.int(), other.int());
}

function countable(tensor: Tensor): Tensor {
  return tensor.dtype === "bool" ? tensor.int() : tensor;
}
