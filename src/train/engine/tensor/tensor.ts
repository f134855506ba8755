import type { Array as JaxArray } from "@jax-js/jax";
import type { TypesAmong } from "../../../worker/element-types.js";
import { type Attributes, describeType, type Shape, sizeOf, type ValueType } from "../graph/graph.js";
import { dense, type View, viewOf } from "../graph/view.js";
import { applyJax } from "./jax.js";
import { currentTrace, type Trace } from "./trace.js";

export type DType = TypesAmong<"float32" | "int32" | "bool">;
export type Operand = Tensor | number;

/** @internal What each result of `relu()` came from. */
export const reluInputs = new WeakMap<Tensor, Tensor>();

/**
 * An array inside a function that is being compiled. It has a shape but no numbers yet, and can be used any number of
 * times. Its methods, which are in operations/, are named and broadcast as in PyTorch.
 */
export abstract class Tensor {
  abstract readonly shape: Shape;
  abstract readonly dtype: DType;
  /** @internal */
  abstract readonly view: View;

  constructor() {
    if (new.target === Tensor)
      throw new TypeError("a Tensor is made with tensor(values), or with new Parameter(shape)");
  }

  get size(): number {
    return sizeOf(this.shape);
  }

  toString(): string {
    return `Tensor ${describeType(this)}`;
  }

  /** Without this, `x * 2` would be NaN and `x > 0` false, in silence. */
  [Symbol.toPrimitive](hint: string): string {
    if (hint !== "number") return this.toString();
    throw new TypeError(
      `${this} has no numbers yet, so JavaScript's operators cannot take it; use mul(), gt() and so on`,
    );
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

/** @internal Gives `value` back if it is a tensor. */
export function checkTensor(value: unknown): Tensor {
  if (value instanceof Tensor) return value;
  const hint = "pass arrays in as part of the batch, or wrap them with tensor()";
  throw new TypeError(`expected a Tensor, but got ${Object.prototype.toString.call(value)}; ${hint}`);
}

/**
 * @internal Runs `body` as one operation, which PyTorch would run as one kernel. Errors call it by `name`, and mixed
 * precision rounds only its inputs and results. `body` must use the tensors that it is given.
 */
export function operation<const Inputs extends readonly unknown[], Result extends Tensor | Tensor[]>(
  name: string,
  inputs: Inputs,
  body: (...inputs: Inputs) => Result,
): Result {
  const trace = currentTrace();
  const autocast = trace.scope.operation === undefined ? trace.scope.autocast : undefined;
  if (!autocast) return trace.within(name, () => body(...inputs));

  let result!: Result;
  const tensors = inputs.filter((input) => input instanceof Tensor);
  const run = (views: View[]): View[] => {
    const cast = inputs.map((input) => (input instanceof Tensor ? tensorOf(views.shift()!) : input));
    result = body(...(cast as unknown as Inputs));
    return [result].flat().map((output) => (output as Tensor).view);
  };
  const views = tensors.map(({ view }) => view);
  const outputs = trace.within(name, () => autocast(name, views, run)).map(tensorOf);
  if (!Array.isArray(result)) return outputs[0] as Result;
  // A list may have its items under names too.
  const entries = Object.entries(result).map(([key, item]) => [key, outputs[(result as Tensor[]).indexOf(item)]]);
  return Object.assign([], Object.fromEntries(entries));
}

/** Calls a jax-js function, gradient included. Inside it, jax-js's rules hold: write `x.ref` to use an array twice. */
export function jaxOp(fn: (...arrays: JaxArray[]) => JaxArray, ...inputs: Tensor[]): Tensor {
  return operation("jaxOp", inputs.map(checkTensor), (...operands) => {
    const views = operands.map(({ view }) => view);
    return tensorOf(applyJax(fn, views));
  });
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
type Derivative = (gradient: Tensor, output: Tensor, wanted: readonly boolean[]) => (Tensor | false | undefined)[];

/**
 * @internal Gives `result` a derivative. That can be differentiated in turn if it is made of differentiable operations
 * on the gradient, `inputs` and `output`. If it rests on a bare `onnxOp`, a second derivative is refused by name.
 */
export function withGradient(result: Tensor | View, inputs: readonly Tensor[], derive: Derivative): Tensor {
  const views = inputs.map((input) => input.view);
  const output: Tensor = tensorOf(
    currentTrace().withDerivative(result instanceof Tensor ? result.view : result, views, (gradient, wanted) =>
      derive(tensorOf(gradient), output, wanted).map((part) => (part ? part.view : undefined)),
    ),
  );
  return output;
}
