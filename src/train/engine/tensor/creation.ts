// The functions that make tensors, and those that take several on equal terms.
import { inspect } from "node:util";
import { checkNoMoreArguments, wholeNumber } from "../../../common/arguments.js";
import { checkInt32 } from "../graph/bounds.js";
import { range, type Shape, sameShape, sizeOf } from "../graph/graph.js";
import { constantView } from "../lower/jaxpr.js";
import { axisOf, checkShape, listOf, type Spread } from "./axes.js";
import { backward } from "./backward.js";
import { checkIndices } from "./index-checks.js";
import { concatenate } from "./layout.js";
import { convert, elementwise, promote, withSlopes } from "./operands.js";
import { checkTensor, type DType, type Operand, operation, scalar, Tensor, tensorOf } from "./tensor.js";
import { currentTrace } from "./trace.js";
import { warnOnce } from "./warn-once.js";
import { asWholeFloats } from "./whole-floats.js";

type Element = number | bigint | boolean;
type Nested = Element | ArrayLike<Nested>;

function flattened(values: Nested): { elements: Element[]; shape: Shape } {
  if (["number", "bigint", "boolean"].includes(typeof values)) return { elements: [values as Element], shape: [] };
  const list = values as ArrayLike<Nested>;
  if (typeof list !== "object" || !Number.isInteger(list?.length)) {
    throw new TypeError(
      `tensor() takes numbers or booleans, or arrays of them, but got ${inspect(values, { depth: 0 })}`,
    );
  }
  if (ArrayBuffer.isView(list)) return { elements: Array.from(list) as Element[], shape: [list.length] };
  const parts = Array.from(list, flattened);
  const inner = parts[0]?.shape ?? [];
  if (!parts.every(({ shape }) => sameShape(shape, inner))) throw new RangeError("tensor() takes rows of one length");
  return { elements: parts.flatMap(({ elements }) => elements), shape: [parts.length, ...inner] };
}

/**
 * A constant, fixed when the function is compiled. An Int32Array or bigints give int32, booleans give bool, and
 * anything else float32. Arrays may be nested.
 */
export function tensor(values: Nested, shape?: Shape, ...extra: never[]): Tensor {
  checkNoMoreArguments("tensor(values, shape)", extra);
  const given = flattened(values);
  const { elements } = given;
  const lengths = checkShape("tensor()", shape ?? given.shape);
  if (elements.length !== sizeOf(lengths))
    throw new RangeError(`${elements.length} values do not fill the shape [${lengths}]`);
  const areAll = (type: string): boolean => elements.length > 0 && elements.every((element) => typeof element === type);
  const dtype: DType =
    values instanceof Int32Array || areAll("bigint") ? "int32" : areAll("boolean") ? "bool" : "float32";
  if (dtype === "int32") checkInt32(elements as (number | bigint)[]);
  return tensorOf(constantView(currentTrace().graph, elements.map(Number), { shape: lengths, dtype }));
}

/** A number gives float32, and a boolean bool. */
export function full(shape: Shape, value: number | boolean, ...extra: never[]): Tensor {
  checkNoMoreArguments("full(shape, value)", extra);
  if (typeof value !== "number" && typeof value !== "boolean")
    throw new TypeError(`full() takes a number, not ${value}`);
  return convert(value, typeof value === "number" ? "float32" : "bool").expand(checkShape("full()", shape));
}

export function zeros(...shape: Spread): Tensor {
  return full(listOf("zeros()", shape), 0);
}

export function ones(...shape: Spread): Tensor {
  return full(listOf("ones()", shape), 1);
}

/** The numbers from `start` (default: 0) up to, but without, `end`. They are int32 if all arguments are whole. */
export function arange(...limits: [end: number] | [start: number, end: number, step?: number]): Tensor {
  const [start, end, step = 1, ...extra] = limits.length === 1 ? [0, limits[0]] : limits;
  checkNoMoreArguments("arange(start, end, step)", extra);
  const count = Math.ceil((end - start) / step);
  if (![start, end, step, count].every(Number.isFinite) || (end - start) * step < 0) {
    throw new RangeError(
      `arange() cannot count from ${inspect(start)} to ${inspect(end)} in steps of ${inspect(step)}`,
    );
  }
  const values = range(count).map((index) => start + index * step);
  const dtype = [start, end, step].every(Number.isInteger) ? "int32" : "float32";
  if (dtype === "int32") checkInt32(values);
  return tensorOf(constantView(currentTrace().graph, values, { shape: [values.length], dtype }));
}

/** Adds a last axis of `classes` integers, which are 1 at each index and 0 elsewhere. */
export function oneHot(indices: Tensor, classes: number, ...extra: never[]): Tensor {
  checkNoMoreArguments("oneHot(indices, classes)", extra);
  const safe = checkIndices(indices, wholeNumber("the number of classes", classes, 1), "class");
  return safe.unsqueeze(-1).eq(arange(classes)).int();
}

/** Takes from `ifTrue` wherever `condition` is true or is not zero. A plain number makes the result float32. */
export function where(condition: Tensor, ifTrue: Operand, ifFalse: Operand, ...extra: never[]): Tensor {
  checkNoMoreArguments("where(condition, ifTrue, ifFalse)", extra);
  return operation("where", [checkTensor(condition).bool(), ifTrue, ifFalse], (mask, ...given) => {
    const [a, b] = promote(given, given.some((choice) => choice instanceof Tensor) ? "bool" : "float32");
    // ONNX Runtime has no Where for booleans.
    if (a.dtype === "bool") return mask.logicalAnd(a).logicalOr(mask.logicalNot().logicalAnd(b));
    const result = elementwise("Where", [mask, a, b]);
    if (a.dtype === "int32" && given.some((choice) => typeof choice === "number"))
      return asWholeFloats(tensorOf(result));
    return withSlopes(
      result,
      [a, b],
      (gradient) => where(mask, gradient, 0),
      (gradient) => where(mask, 0, gradient),
    );
  });
}

function checkList(what: string, tensors: readonly Tensor[]): Tensor[] {
  if (Array.isArray(tensors) && tensors.length > 0) return tensors.map(checkTensor);
  throw new TypeError(`${what} takes a list of at least one tensor`);
}

export function cat(tensors: readonly Tensor[], axis = 0, ...extra: never[]): Tensor {
  checkNoMoreArguments("cat(tensors, axis)", extra);
  return operation("cat", checkList("cat()", tensors), (...parts) => {
    const first = parts[0]!;
    const at = axisOf(first, axis);
    const stray = parts.find(
      ({ shape }) => !sameShape(shape.toSpliced(at, 1, 0), first.shape.with(at, 0)) || shape.length <= at,
    );
    if (stray) throw new RangeError(`${first} and ${stray} cannot be joined along axis ${axis}`);
    return concatenate(promote(parts, "bool"), at);
  });
}

export function stack(tensors: readonly Tensor[], axis = 0, ...extra: never[]): Tensor {
  checkNoMoreArguments("stack(tensors, axis)", extra);
  const stray = checkList("stack()", tensors).find(({ shape }) => !sameShape(shape, tensors[0]!.shape));
  if (stray) throw new RangeError(`stack() takes tensors of one shape, but got ${tensors[0]} and ${stray}`);
  const parts = tensors.map((part) => part.unsqueeze(axis));
  return cat(parts, axis);
}

/**
 * The gradient of `output` for each source, which can be differentiated in turn. `outputGradient` is needed unless
 * `output` is a scalar.
 */
export function grad(output: Tensor, sources: readonly Tensor[], outputGradient?: Tensor, ...extra: never[]): Tensor[] {
  checkNoMoreArguments("grad(output, sources, outputGradient)", extra);
  if (!Array.isArray(sources)) throw new TypeError("grad() takes its sources as a list: grad(output, [x])");
  const seed = checkTensor(outputGradient ?? scalar(1)).float();
  if (!sameShape(checkTensor(output).shape, seed.shape)) {
    throw new RangeError(`the gradient of ${output} must start from an outputGradient of that shape, not ${seed}`);
  }
  const views = sources.map((source) => checkTensor(source).view);
  if (views.some(({ dtype }) => dtype !== "float32")) {
    warnOnce("grad() gives zeros for a source that is not float32; call float() first, and compute from its result");
  }
  return backward(output.view, seed.view, views).map((view, at) => (view ? tensorOf(view) : zeros(views[at]!.shape)));
}

/** A float32 input that `read` supplies afresh for each run. */
export function runtimeScalar(read: () => number): Tensor {
  return tensorOf(
    currentTrace().input({ shape: [], dtype: "float32" }, (target) => (target as Float32Array).fill(read())),
  );
}
