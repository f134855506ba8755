// A program may reshape its state as it trains, and must still resume. A changed program must not lose members in
// silence. The outline of the state that a program starts with is what tells the two apart.
import { createHash } from "node:crypto";
import { isTypedArray } from "node:util/types";
import { isPlainObject, isPrimitive, isStateful, kindOf } from "./members.js";

const initialOutlines = new WeakMap<object, string>();

/** A digest of the members' names and kinds, and of the typed arrays' sizes, at every depth. */
export function outlineOf(state: object): string {
  const hash = createHash("sha256");
  const ancestors = new Set<unknown>();
  const visit = (value: unknown): void => {
    hash.update(isTypedArray(value) ? `${value[Symbol.toStringTag]}(${value.length})` : kindOf(value));
    const hasMembers = Array.isArray(value) ? !value.every(isPrimitive) : isPlainObject(value) && !isStateful(value);
    if (!hasMembers || ancestors.has(value)) return;
    ancestors.add(value);
    for (const [key, member] of Object.entries(value as object)) {
      hash.update(JSON.stringify([ancestors.size, key]));
      visit(member);
    }
    ancestors.delete(value);
  };
  visit(state);
  return hash.digest("hex").slice(0, 16);
}

/** The outline that `state` had when this was first asked. `known` stands in for it, if it is made anew for each save. */
export function initialOutlineOf(state: object, known?: string): string {
  if (!initialOutlines.has(state)) initialOutlines.set(state, known ?? outlineOf(state));
  return initialOutlines.get(state)!;
}
