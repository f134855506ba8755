import { bytesOf } from "../element-types.js";
import { childPath } from "./child-path.js";
import { dtypeOf } from "./dtypes.js";
import { checkState, isPlainObject, isStateful, NUMBER, STATEFUL, TENSOR } from "./members.js";
import type { HostTensor, Json, StateDict, Stateful } from "./stateful.js";

const MAX_DEPTH = 64;
const RESERVED_KEYS = new Set([TENSOR, STATEFUL, NUMBER, "__proto__"]);

/**
 * Turns an object of JSON values, typed arrays and Statefuls, nested at will, into one StateDict. Its tensors are live
 * views, or this rank's shards, named by their paths (`model.fc1.weight`). Its values mirror the object, with markers
 * where the rest was.
 */
export async function flattenState(state: object): Promise<StateDict> {
  checkState(state);
  const tensors: Record<string, HostTensor> = {};
  const statefuls: { path: string; stateful: Stateful; marker: Record<string, Json> }[] = [];

  function addTensor(name: string, tensor: HostTensor): void {
    if (Object.hasOwn(tensors, name)) throw new Error(`two arrays in the state are both named ${name}; rename one`);
    tensors[name] = tensor;
  }

  function mirror(value: unknown, path: string, depth: number): Json {
    if (value === null || typeof value === "number" || typeof value === "string" || typeof value === "boolean") {
      return value;
    }
    const dtype = dtypeOf(value);
    if (dtype) {
      const array = value as HostTensor["data"];
      // A Buffer's `slice` does not copy, which would fool whoever keeps a snapshot.
      addTensor(path, { data: dtype === "U8" ? bytesOf(array) : array, shape: [array.length] });
      return { [TENSOR]: path };
    }
    if (isStateful(value)) {
      const marker = {};
      statefuls.push({ path, stateful: value, marker });
      return marker;
    }
    if (depth > MAX_DEPTH) {
      throw new TypeError(`state.${path.split(".")[0]} contains itself, or is nested over ${MAX_DEPTH} levels deep`);
    }
    if (Array.isArray(value)) return Array.from(value, (item, i) => mirror(item, childPath(path, i), depth + 1));
    if (!isPlainObject(value)) throw cannotSave(value, path);
    const members: Record<string, Json> = {};
    for (const [key, member] of Object.entries(value)) {
      if (RESERVED_KEYS.has(key)) throw new TypeError(`state.${childPath(path, key)} has a reserved name; rename it`);
      if (member !== undefined) members[key] = mirror(member, childPath(path, key), depth + 1);
    }
    return members;
  }

  const values = mirror(state, "", 0) as Record<string, Json>;
  for (const { path, stateful, marker } of statefuls) {
    const part = await (stateful.shardedStateDict ? stateful.shardedStateDict() : stateful.stateDict());
    marker[STATEFUL] = part.values;
    for (const name in part.tensors) addTensor(childPath(path, name), part.tensors[name]!);
  }
  return { tensors, values };
}

function cannotSave(value: unknown, path: string): TypeError {
  const kind = typeof value === "object" ? value?.constructor?.name : typeof value;
  return new TypeError(
    `state.${path} (${kind}) cannot be saved; use JSON values, typed arrays, ` +
      "or objects with stateDict() and loadStateDict()",
  );
}
