// Finds NaN and infinities in a state, so that retention can keep the last checkpoint from before they appeared.
import { childPath } from "./child-path.js";
import { STATEFUL } from "./members.js";
import type { HostTensor, Json } from "./stateful.js";
import { chunksOf, dtypeOfTensor } from "./tensors.js";

export function isFiniteTensor(tensor: HostTensor): boolean {
  const dtype = dtypeOfTensor(tensor);
  if (dtype !== "F32" && dtype !== "F64") return true;
  // NaN and the infinities have every exponent bit set. A float64 has its exponent in its second word.
  const [stride, exponent] = dtype === "F32" ? [1, 0x7f800000] : [2, 0x7ff00000];
  for (const { buffer, byteLength } of chunksOf(tensor)) {
    const words = new Int32Array(buffer, 0, byteLength / 4);
    for (let i = stride - 1; i < words.length; i += stride) if ((words[i]! & exponent) === exponent) return false;
  }
  return true;
}

/** The paths of the numbers that are not finite. A list counts once, however long it grows. */
export function nonFiniteValues(value: Json | undefined, path = ""): string[] {
  if (typeof value === "number") return Number.isFinite(value) ? [] : [path];
  if (typeof value !== "object" || value === null) return [];
  if (Array.isArray(value)) return [...new Set(value.flatMap((item) => nonFiniteValues(item, path)))];
  return Object.entries(value).flatMap(([key, member]) =>
    nonFiniteValues(member, key === STATEFUL ? path : childPath(path, key)),
  );
}
