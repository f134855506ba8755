import { messageOf } from "../../common/errors.js";
import { listOf } from "../../common/wording.js";
import { childPath } from "./child-path.js";
import { dtypeOf } from "./dtypes.js";
import { isPlainObject, isPrimitive, isStateful, kindOf, STATEFUL, statefulsIn, TENSOR } from "./members.js";
import { initialOutlineOf } from "./outline.js";
import type { Catalog, Need } from "./shards.js";
import type { Json, StateDict } from "./stateful.js";
import { type Elements, elementsIn } from "./tensors.js";

type Container = Record<string, unknown>;

/** What to do if a member is missing or of another kind. `warn` still refuses to lose a typed array. */
type OnMismatch = "replace" | "warn" | "refuse";

/**
 * Undoes `flattenState` in place: `state` becomes what was saved, and shares no memory with `saved`.
 * Members that were added since are removed, and typed arrays keep their identity unless their length or type changed.
 */
export async function restoreState(state: object, saved: StateDict): Promise<void> {
  await new RestorePlan(state, saved, false, "replace").run();
}

/**
 * As `restoreState`, for a state that another program may have saved. It must hold every member of `state`, at any
 * depth, as the same kind of thing, unless the program that saved it started with a state of the same outline: then
 * that program made the changes itself. Statefuls that `state` does not ask for are left out. Gives warnings.
 */
export async function restoreMembers(
  state: object,
  saved: StateDict,
  savedOutline: string | undefined,
): Promise<string[]> {
  const isSameProgram = savedOutline === initialOutlineOf(state);
  const plan = new RestorePlan(state, saved, true, isSameProgram ? "replace" : savedOutline ? "refuse" : "warn");
  await plan.run();
  return plan.warnings;
}

/** Says whether a saved tensor goes to a Stateful that can take it straight from its file, as models and trainers do. */
export function isReadOnDemand(state: object, { values }: Catalog): (name: string) => boolean {
  const ownerOf = ownersIn(state, values);
  return (name) => {
    const member = ownerOf(name)?.member;
    return isStateful(member) && member.shardRange !== undefined;
  };
}

/** The elements of each saved tensor that this rank needs in order to restore `state`. */
export function neededRanges(state: object, { tensors, values }: Catalog): Map<string, Need> {
  const ownerOf = ownersIn(state, values);
  const needs = new Map<string, Need>();
  for (const { name, shape } of tensors) {
    const size = elementsIn(shape);
    const owner = ownerOf(name);
    if (owner && !isStateful(owner.member)) continue;
    const asked = isStateful(owner?.member) ? owner.member.shardRange?.(owner.name, shape) : undefined;
    // A range that does not fit is from a model of another shape, which its loadStateDict will report.
    const [start, end] = [Math.min(asked?.start ?? 0, size), Math.min(asked?.end ?? size, size)];
    if (!Number.isInteger(start) || !Number.isInteger(end) || start < 0 || end < start) {
      throw new RangeError(`shardRange gave ${JSON.stringify(asked)} for state.${name}, which is not a range`);
    }
    needs.set(name, { start, end, isShare: asked !== undefined });
  }
  return needs;
}

/** Where a saved Stateful was, what `state` has there now, and the Stateful's own name for one of its tensors. */
interface Owner {
  path: string;
  member: unknown;
  name: string;
}

function ownersIn(state: object, values: StateDict["values"]): (tensorName: string) => Owner | undefined {
  const members = new Map<string, unknown>();
  const bareArrays = new Set<string>();
  const visit = (current: unknown, saved: Json, path: string): void => {
    if (typeof saved !== "object" || saved === null) return;
    if (TENSOR in saved) bareArrays.add(path);
    else if (STATEFUL in saved) members.set(path, current);
    else {
      for (const [key, value] of Object.entries(saved)) {
        if (typeof value === "object") visit((current as Container | undefined)?.[key], value, childPath(path, key));
      }
    }
  };
  visit(state, values, "");
  return (name) => {
    if (bareArrays.has(name)) return undefined;
    for (let dot = name.lastIndexOf("."); dot > 0; dot = name.lastIndexOf(".", dot - 1)) {
      const path = name.slice(0, dot);
      if (members.has(path)) return { path, member: members.get(path), name: name.slice(dot + 1) };
    }
    return undefined;
  };
}

/** Checks the whole structure before it changes anything. */
class RestorePlan {
  readonly warnings: string[] = [];
  readonly #loads: (() => Promise<void>)[] = [];
  readonly #writes: (() => unknown)[] = [];
  readonly #tensors: StateDict["tensors"];
  readonly #tensorsByOwner = new Map<string, StateDict["tensors"]>();
  readonly #isStrict: boolean;

  constructor(state: object, { tensors, values }: StateDict, isStrict: boolean, onMismatch: OnMismatch) {
    this.#tensors = tensors;
    this.#isStrict = isStrict;
    const ownerOf = ownersIn(state, values);
    for (const [name, tensor] of Object.entries(tensors)) {
      const owner = ownerOf(name);
      if (!owner) continue;
      if (!this.#tensorsByOwner.has(owner.path)) this.#tensorsByOwner.set(owner.path, {});
      this.#tensorsByOwner.get(owner.path)![owner.name] = tensor;
    }
    this.#container(state as Container, values, "", onMismatch);
  }

  /** Statefuls go first, since they may still refuse. */
  async run(): Promise<void> {
    for (const load of this.#loads) await load();
    for (const write of this.#writes) write();
  }

  #mismatch(onMismatch: OnMismatch, lost: unknown, problem: string): void {
    if (onMismatch === "replace") return;
    if (onMismatch === "refuse" || !isPlainData(lost)) throw new Error(problem);
    this.warnings.push(problem);
  }

  #container(target: Container, saved: Json[] | Record<string, Json>, path: string, onMismatch: OnMismatch): void {
    const unsaved = Object.keys(target).filter((key) => !Object.hasOwn(saved, key));
    const missing = this.#isStrict ? unsaved.filter((key) => target[key] !== undefined) : [];
    if (missing.length > 0) {
      const pathsOf = (keys: string[]): string[] => keys.map((key) => childPath(path, key));
      const present = listOf(pathsOf(Object.keys(saved)));
      const problem = `it has no ${listOf(pathsOf(missing), " or ")}${present && `, only ${present}`}`;
      this.#mismatch(
        path === "" ? "refuse" : onMismatch,
        missing.map((key) => target[key]),
        problem,
      );
    }
    for (const key of unsaved) {
      refuseToDropStateful(target[key], childPath(path, key));
      this.#writes.push(() => delete target[key]);
    }
    for (const [key, value] of Object.entries(saved)) {
      const isUnwanted = this.#isStrict && !Array.isArray(saved) && !Object.hasOwn(target, key) && holdsStateful(value);
      if (!isUnwanted) this.#member(target, key, value, childPath(path, key), onMismatch);
    }
    if (Array.isArray(saved)) this.#writes.push(() => Object.assign(target, { length: saved.length }));
  }

  #member(target: Container, key: string, saved: Json, path: string, onMismatch: OnMismatch): void {
    if (key === "__proto__") throw new Error(`the saved state.${path} has a reserved name`);
    const current = Object.hasOwn(target, key) ? target[key] : undefined;
    const restored = this.#value(current, saved, path, onMismatch);
    if (!Object.is(restored, current)) this.#writes.push(() => Object.assign(target, { [key]: restored }));
  }

  #value(current: unknown, saved: Json, path: string, onMismatch: OnMismatch): unknown {
    if (isPlainObject(saved) && STATEFUL in saved) return this.#stateful(current, saved[STATEFUL] as Json, path);
    const isTensor = isPlainObject(saved) && TENSOR in saved;
    const [kind, savedKind] = [kindOf(current), isTensor ? "a typed array" : kindOf(saved)];
    if (kind !== savedKind) {
      if (current !== undefined && current !== null) {
        const advice = "start it as null if it may be either";
        this.#mismatch(onMismatch, current, `state.${path} is ${kind}, but ${savedKind} was saved; ${advice}`);
      }
      refuseToDropStateful(current, path);
    }
    if (isTensor) return this.#array(current, path, onMismatch);
    if (typeof saved !== "object" || saved === null) return saved;
    const fresh = (): object => Object.assign(Array.isArray(saved) ? [] : {}, kind === savedKind ? current : undefined);
    const target = kind === savedKind && !Object.isFrozen(current) ? current : fresh();
    // A list of numbers or strings, such as a queue of work, is one value, and may have shrunk.
    if (Array.isArray(target) && Array.isArray(saved) && saved.every(isPrimitive) && target.every(isPrimitive)) {
      this.#writes.push(() => Object.assign(target, saved, { length: saved.length }));
      return target;
    }
    // The items of a list that has changed its length may have moved.
    const isResized = Array.isArray(target) && target.length !== (saved as Json[]).length;
    this.#container(target as Container, saved, path, isResized && onMismatch === "refuse" ? "warn" : onMismatch);
    return target;
  }

  #array(current: unknown, path: string, onMismatch: OnMismatch): unknown {
    const data = this.#tensors[path]?.data;
    const dtype = dtypeOf(data);
    if (!data || !dtype) throw new Error(`the saved state lacks the array ${path}`);
    const array = current as Elements;
    if (dtypeOf(current) === dtype && array.length === data.length) {
      this.#writes.push(() => (array as Float32Array).set(data as Float32Array));
      return current;
    }
    if (dtypeOf(current) && array.length > 0 && onMismatch !== "replace") {
      const describe = (values: Elements): string => `${values[Symbol.toStringTag]}(${values.length})`;
      throw new Error(`state.${path} is ${describe(array)}, but ${describe(data)} was saved`);
    }
    return data.slice();
  }

  #stateful(current: unknown, values: Json, path: string): unknown {
    if (!isStateful(current)) throw new Error(`state.${path} was saved from an object with stateDict(), but has none`);
    const tensors = this.#tensorsByOwner.get(path) ?? {};
    this.#loads.push(async () => {
      try {
        await current.loadStateDict({ tensors, values: structuredClone(values) as StateDict["values"] });
      } catch (cause) {
        throw new Error(`state.${path}: ${messageOf(cause)}`, { cause });
      }
    });
    return current;
  }
}

function isPlainData(value: unknown): boolean {
  if (isPrimitive(value)) return true;
  return (
    (Array.isArray(value) || isPlainObject(value)) && !isStateful(value) && Object.values(value).every(isPlainData)
  );
}

function holdsStateful(saved: Json): boolean {
  return typeof saved === "object" && saved !== null && (STATEFUL in saved || Object.values(saved).some(holdsStateful));
}

function refuseToDropStateful(current: unknown, path: string): void {
  if (statefulsIn(current).length > 0) throw new Error(`the saved state has nothing to load into state.${path}`);
}
