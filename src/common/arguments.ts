// Scripts run without a type check, so a mistyped option or argument would otherwise be ignored in silence.
import { inspect } from "node:util";
import { didYouMean } from "./wording.js";

export function checkOptionNames<Options extends object>(
  what: string,
  options: Options,
  names: readonly (keyof Options & string)[],
): void {
  if (typeof options !== "object" || options === null || Array.isArray(options) || ArrayBuffer.isView(options)) {
    throw new TypeError(`${what} takes an object with ${names.join(", ")}, but got ${briefly(options)}`);
  }
  for (const name in options) {
    if ((names as readonly string[]).includes(name)) continue;
    throw new TypeError(`unknown ${what} option ${name}; choose from ${names.join(", ")}${didYouMean(name, names)}`);
  }
}

/** Refuses arguments beyond those in `signature`, such as `flatten(start, end)`. Pass it a rest parameter. */
export function checkNoMoreArguments(signature: string, extra: readonly unknown[]): void {
  const unwanted = extra.find((value) => value !== undefined);
  if (unwanted !== undefined) throw new TypeError(`${signature} takes no more arguments, but got ${briefly(unwanted)}`);
}

/** Gives `value` back if it is an integer in the range, and otherwise says what `what` must be. */
export function wholeNumber(what: string, value: unknown, min: number, max: number = Number.MAX_SAFE_INTEGER): number {
  if (typeof value === "number" && Number.isInteger(value) && value >= min && value <= max) return value;
  const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
  throw new RangeError(`${what} must be a whole number ${range}, but is ${inspect(value)}`);
}

function briefly(value: unknown): string {
  return inspect(value, { depth: 0, maxArrayLength: 4, maxStringLength: 40, breakLength: Number.POSITIVE_INFINITY });
}
