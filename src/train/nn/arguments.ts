// Scripts run without a type check, so layers and losses check what they are given.
import { inspect } from "node:util";
import { checkNoMoreArguments, checkOptionNames, wholeNumber } from "../../common/arguments.js";
import { messageOf } from "../../common/errors.js";
import { didYouMean } from "../../common/wording.js";
import { range } from "../engine/graph/graph.js";
import { Tensor } from "../engine/tensor/tensor.js";
import { warnOnce } from "../engine/tensor/warn-once.js";

/** One number for all spatial axes, or one for each. */
export type Sizes = number | readonly number[];

/** Refuses options that are not in `names`, and any argument after them. */
export function checkOptions<Options extends object>(
  what: string,
  options: Options,
  names: readonly (keyof Options & string)[],
  extra: readonly unknown[],
): void {
  // Its fields would be taken for options. PyTorch takes more tensors by position than we do.
  if (options instanceof Tensor) {
    throw new TypeError(`${what} takes an object with ${names.join(", ")} in this place, but got ${options}`);
  }
  checkOptionNames(what, options, names);
  checkNoMoreArguments(what, extra);
}

/** The bundler puts an underscore before the name of a class that mentions itself. */
const nameOf = ({ name }: { name: string }): string => name.replace(/^_/, "");

/** For a constructor. A subclass may pass `super()` options of its own too, so it only gets a warning. */
export function checkLayerOptions<Options extends object>(
  made: { name: string },
  isSubclass: boolean,
  options: Options,
  names: readonly (keyof Options & string)[],
  extra: readonly unknown[],
): void {
  try {
    checkOptions(nameOf(made), options, names, extra);
  } catch (error) {
    if (!isSubclass) throw error;
    warnOnce(`the layer that ${made.name} extends ignores a part of what it was given: ${messageOf(error)}`);
  }
}

export function checkTensor(what: string, value: unknown): Tensor {
  if (value instanceof Tensor) return value;
  const hint = "pass arrays in as part of the batch, or wrap them with tensor()";
  throw new TypeError(`${what} must be a Tensor, but is ${inspect(value, { depth: 0, maxArrayLength: 4 })}; ${hint}`);
}

/** The one argument of a layer's `forward`. */
export function soleInput(layer: object, input: Tensor, extra: readonly unknown[]): Tensor {
  if (!layer) throw new TypeError("forward was called without its layer; pass (x) => layer.forward(x) instead");
  const name = nameOf(layer.constructor);
  checkNoMoreArguments(`${name}.forward(input)`, extra);
  return checkTensor(`the input of ${name}`, input);
}

/** Unlike `float()`, this leaves a tensor in half precision under mixed precision. */
export function floating(input: Tensor): Tensor {
  return input.dtype === "float32" ? input : input.float();
}

export function flag(what: string, value: unknown): boolean {
  if (typeof value === "boolean") return value;
  throw new TypeError(`${what} must be true or false, but is ${inspect(value)}`);
}

export function finiteNumber(what: string, value: unknown, min = -Infinity, max = Infinity): number {
  if (typeof value === "number" && Number.isFinite(value) && value >= min && value <= max) return value;
  const limits = max < Infinity ? `from ${min} to ${max}` : min > -Infinity ? `at least ${min}` : "a finite number";
  throw new RangeError(`${what} must be ${limits}, but is ${inspect(value)}`);
}

export function oneOf<Choice extends string>(what: string, value: Choice, choices: readonly Choice[]): Choice {
  if (choices.includes(value)) return value;
  throw new TypeError(
    `unknown ${what} "${value}"; choose from ${choices.join(", ")}${didYouMean(`${value}`, choices)}`,
  );
}

export function listPerAxis<Item>(what: string, value: Item | readonly Item[], axes: number): readonly Item[] {
  const list: readonly Item[] = Array.isArray(value) ? value : range(axes).map(() => value as Item);
  if (list.length !== axes) throw new RangeError(`${what} must be one number or ${axes}, but is [${list}]`);
  return list;
}

export function perAxis(what: string, sizes: Sizes, axes: number, min: number): number[] {
  return listPerAxis(what, sizes, axes).map((size) => wholeNumber(what, size, min));
}
