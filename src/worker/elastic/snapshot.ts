import { dtypeOf } from "../state/dtypes.js";
import type { Json, ShardedStateDict, StateDict } from "../state/stateful.js";
import { checkTensor, type Elements, isShard } from "../state/tensors.js";
import { allocateCopy } from "./copies.js";

/** Several times quicker than `structuredClone` on the few values of a typical state. */
function copyJson(value: Json): Json {
  if (typeof value !== "object" || value === null) return value;
  if (Array.isArray(value)) return value.map(copyJson);
  const copy = { ...value };
  for (const key in copy) copy[key] = copyJson(copy[key]!);
  return copy;
}

/** The memory that a snapshot of `live` takes. */
export function snapshotBytes({ tensors }: StateDict): number {
  return [...new Set(Object.values(tensors).map(({ data }) => data))].reduce((sum, data) => sum + data.byteLength, 0);
}

/**
 * A copy of `live` that later steps cannot change. It overwrites the arrays of `old`, so that a commit allocates none.
 * An array with several names, such as a tied weight or one of `{ model, trainer }`, is copied once.
 */
export function takeSnapshot(live: StateDict, old?: StateDict): StateDict {
  const tensors: ShardedStateDict["tensors"] = {};
  const copies = new Map<Elements, Elements>();
  const overwritten = new Set<Elements>();
  for (const name in live.tensors) {
    const tensor = live.tensors[name]!;
    const source = tensor.data;
    let data = copies.get(source);
    if (!data) {
      data = old?.tensors[name]?.data;
      const fits = data?.length === source.length && dtypeOf(data) === dtypeOf(source);
      if (!data || !fits || overwritten.has(data)) data = allocateCopy(checkTensor(name, tensor), source.length);
      (data as Float32Array).set(source as Float32Array);
      overwritten.add(data);
      copies.set(source, data);
    }
    const shape = tensor.shape.slice();
    tensors[name] = isShard(tensor) ? { data, shape, start: tensor.start } : { data, shape };
  }
  return { tensors, values: copyJson(live.values) as StateDict["values"] };
}
