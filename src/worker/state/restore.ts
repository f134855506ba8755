import { messageOf } from "../../common/errors.js";
import { bytesOf } from "../element-types.js";
import { childPath } from "./child-path.js";
import { dtypeOf, viewAs } from "./dtypes.js";
import { isPlainObject, isStateful, STATEFUL, statefulsIn, TENSOR } from "./members.js";
import type { HostTensor, Json, StateDict } from "./stateful.js";

type Container = Record<string, unknown>;

/**
 * Undoes `flattenState` in place: `state` becomes what was saved, and shares no memory with `saved`.
 * Members that were added since are removed, and typed arrays keep their identity unless their length or type changed.
 */
export async function restoreState(state: object, saved: StateDict): Promise<void> {
  const plan = new RestorePlan(saved.tensors, "replace");
  plan.container(state as Container, saved.values, "");
  await plan.run();
}

/**
 * As `restoreState`, for a state that another program may have saved. It must hold every member of `state`, with arrays
 * of the same length and type. Statefuls that `state` does not ask for are left out.
 */
export async function restoreMembers(state: object, saved: StateDict): Promise<void> {
  const members = state as Container;
  const missing = Object.keys(state).filter((key) => members[key] !== undefined && !Object.hasOwn(saved.values, key));
  if (missing.length > 0) {
    throw new Error(`it has no ${missing.join(" or ")}, only ${Object.keys(saved.values).join(", ")}`);
  }
  const plan = new RestorePlan(saved.tensors, "refuse");
  for (const [key, value] of Object.entries(saved.values)) {
    if (Object.hasOwn(state, key) || !holdsStateful(value)) plan.member(members, key, value, key);
  }
  await plan.run();
}

function holdsStateful(saved: Json): boolean {
  return typeof saved === "object" && saved !== null && (STATEFUL in saved || Object.values(saved).some(holdsStateful));
}

/** Checks the whole structure before it changes anything. */
class RestorePlan {
  readonly #loads: (() => Promise<void>)[] = [];
  readonly #writes: (() => unknown)[] = [];

  constructor(
    readonly tensors: StateDict["tensors"],
    readonly onResizedArray: "replace" | "refuse",
  ) {}

  /** Statefuls go first, since they may still refuse. */
  async run(): Promise<void> {
    for (const load of this.#loads) await load();
    for (const write of this.#writes) write();
  }

  container(target: Container, saved: Json[] | Record<string, Json>, path: string): void {
    for (const key of Object.keys(target).filter((key) => !Object.hasOwn(saved, key))) {
      refuseToDropStateful(target[key], childPath(path, key));
      this.#writes.push(() => delete target[key]);
    }
    for (const [key, value] of Object.entries(saved)) this.member(target, key, value, childPath(path, key));
    if (Array.isArray(saved)) this.#writes.push(() => Object.assign(target, { length: saved.length }));
  }

  member(target: Container, key: string, saved: Json, path: string): void {
    if (key === "__proto__") throw new Error(`the saved state.${path} has a reserved name`);
    const current = Object.hasOwn(target, key) ? target[key] : undefined;
    const restored = this.#value(current, saved, path);
    if (!Object.is(restored, current)) this.#writes.push(() => Object.assign(target, { [key]: restored }));
  }

  #value(current: unknown, saved: Json, path: string): unknown {
    if (isPlainObject(saved) && STATEFUL in saved) return this.#stateful(current, saved[STATEFUL] as Json, path);
    const isTensor = isPlainObject(saved) && TENSOR in saved;
    const sameKind = Array.isArray(saved) ? Array.isArray(current) : isPlainObject(saved) && isPlainObject(current);
    if (isTensor || !sameKind || isStateful(current)) refuseToDropStateful(current, path);
    if (isTensor) return this.#array(current, path);
    if (typeof saved !== "object" || saved === null) return saved;
    const fresh = (): object => Object.assign(Array.isArray(saved) ? [] : {}, sameKind ? current : undefined);
    const target = sameKind && !Object.isFrozen(current) ? current : fresh();
    this.container(target as Container, saved, path);
    return target;
  }

  #array(current: unknown, path: string): unknown {
    const data = this.tensors[path]?.data;
    const dtype = dtypeOf(data);
    if (!data || !dtype) throw new Error(`the saved state lacks the array ${path}`);
    const array = current as HostTensor["data"];
    if (dtypeOf(current) === dtype && array.length === data.length) {
      this.#writes.push(() => bytesOf(array).set(bytesOf(data)));
      return current;
    }
    if (dtypeOf(current) && array.length > 0 && this.onResizedArray === "refuse") {
      const describe = (values: HostTensor["data"]): string => `${values[Symbol.toStringTag]}(${values.length})`;
      throw new Error(`state.${path} is ${describe(array)}, but ${describe(data)} was saved`);
    }
    return viewAs(dtype, bytesOf(data).slice());
  }

  #stateful(current: unknown, values: Json, path: string): unknown {
    if (!isStateful(current)) throw new Error(`state.${path} was saved from an object with stateDict(), but has none`);
    const prefix = `${path}.`;
    const own = Object.entries(this.tensors).filter(([name]) => name.startsWith(prefix));
    const tensors = Object.fromEntries(own.map(([name, tensor]) => [name.slice(prefix.length), tensor]));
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

function refuseToDropStateful(current: unknown, path: string): void {
  if (statefulsIn(current).length > 0) throw new Error(`the saved state has nothing to load into state.${path}`);
}
