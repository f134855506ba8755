import type { HostTensor, Json, StateDict } from "../state/stateful.js";

type Tensors = StateDict["tensors"];

/** Several times quicker than `structuredClone` on the few values of a typical state. */
function copyJson(value: Json): Json {
  if (typeof value !== "object" || value === null) return value;
  if (Array.isArray(value)) return value.map(copyJson);
  const copy = { ...value };
  for (const key in copy) copy[key] = copyJson(copy[key]!);
  return copy;
}

function fits(spare: HostTensor | undefined, { data, shape }: HostTensor): spare is HostTensor {
  if (spare?.data.constructor !== data.constructor || spare.data.length !== data.length) return false;
  return spare.shape.length === shape.length && shape.every((length, axis) => length === spare.shape[axis]);
}

/** Overwrites `spare` with `live`, or returns false if it turns out that their names, types or shapes differ. */
function refill(spare: Tensors, live: Tensors): boolean {
  const names = Object.keys(live);
  for (const name of names) {
    const [target, source] = [spare[name], live[name]!];
    if (!fits(target, source)) return false;
    (target.data as Float32Array).set(source.data as Float32Array);
  }
  return names.length === Object.keys(spare).length;
}

/** A copy of `live` that later steps cannot change. It takes over the arrays of `spare`, so a commit allocates none. */
export function takeSnapshot(live: StateDict, spare?: StateDict): StateDict {
  const values = copyJson(live.values) as StateDict["values"];
  if (spare && refill(spare.tensors, live.tensors)) return { tensors: spare.tensors, values };
  const copies = Object.entries(live.tensors).map(([name, { data, shape }]) => [
    name,
    { data: data.slice(), shape: shape.slice() },
  ]);
  return { tensors: Object.fromEntries(copies), values };
}
