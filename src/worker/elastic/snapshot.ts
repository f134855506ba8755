import type { HostTensor, Json, StateDict, TensorShard } from "../state/stateful.js";
import { isShard } from "../state/tensors.js";

/** Several times quicker than `structuredClone` on the few values of a typical state. */
function copyJson(value: Json): Json {
  if (typeof value !== "object" || value === null) return value;
  if (Array.isArray(value)) return value.map(copyJson);
  const copy = { ...value };
  for (const key in copy) copy[key] = copyJson(copy[key]!);
  return copy;
}

function fits(old: HostTensor | undefined, live: HostTensor): old is HostTensor {
  const { data, shape } = live;
  if (old?.data[Symbol.toStringTag] !== data[Symbol.toStringTag] || old.data.length !== data.length) return false;
  if ((old as TensorShard).start !== (live as TensorShard).start) return false;
  return old.shape.length === shape.length && shape.every((length, axis) => length === old.shape[axis]);
}

function copyTensor(live: HostTensor): HostTensor | TensorShard {
  // A Buffer's own `slice` does not copy.
  const data = Buffer.isBuffer(live.data) ? new Uint8Array(live.data) : live.data.slice();
  return isShard(live) ? { data, shape: [...live.shape], start: live.start } : { data, shape: [...live.shape] };
}

/** A copy of `live` that later steps cannot change. It overwrites `old`, so that a commit allocates no arrays. */
export function takeSnapshot(live: StateDict, old?: StateDict): StateDict {
  const values = copyJson(live.values) as StateDict["values"];
  const tensors = old?.tensors ?? {};
  const names = Object.keys(live.tensors);
  for (const name of names) {
    const [target, source] = [Object.hasOwn(tensors, name) ? tensors[name] : undefined, live.tensors[name]!];
    if (fits(target, source)) (target.data as Float32Array).set(source.data as Float32Array);
    else tensors[name] = copyTensor(source);
  }
  const held = Object.keys(tensors);
  if (held.length > names.length) for (const name of held) if (!Object.hasOwn(live.tensors, name)) delete tensors[name];
  return { tensors, values };
}
