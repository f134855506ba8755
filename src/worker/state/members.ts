import { dtypeOf } from "./dtypes.js";
import type { Stateful } from "./stateful.js";

/** In a flattened state's `values`, an object with one of these keys stands for something that JSON cannot hold. */
export const TENSOR = "$tensor";
export const STATEFUL = "$stateful";
export const NUMBER = "$number";

export function isStateful(value: unknown): value is Stateful {
  const candidate = value as Partial<Stateful> | null | undefined;
  return typeof candidate?.stateDict === "function" && typeof candidate.loadStateDict === "function";
}

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== "object" || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null;
}

export function kindOf(value: unknown): string {
  if (value === null || value === undefined) return String(value);
  if (isStateful(value)) return "an object with stateDict()";
  if (dtypeOf(value)) return "a typed array";
  if (Array.isArray(value)) return "a list";
  if (isPlainObject(value)) return "an object";
  return `a ${typeof value === "object" ? value.constructor?.name : typeof value}`;
}

export function isPrimitive(value: unknown): boolean {
  return typeof value !== "object" || value === null;
}

export function checkState(state: object): void {
  if (isPlainObject(state) && !isStateful(state)) return;
  throw new TypeError("the state must be a plain object that names its parts, such as { model, sampler, step: 0 }");
}

/** Every Stateful in a state object, once each, in an order that is the same on all ranks. */
export function statefulsIn(state: unknown): Stateful[] {
  const seen = new Set<unknown>();
  const visit = (value: unknown): Stateful[] => {
    if (typeof value !== "object" || seen.has(value)) return [];
    seen.add(value);
    if (isStateful(value)) return [value];
    return Array.isArray(value) || isPlainObject(value) ? Object.values(value).flatMap(visit) : [];
  };
  return visit(state);
}
