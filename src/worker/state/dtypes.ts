import { isTypedArray } from "node:util/types";
import { ELEMENT_TYPES, type ElementTypeName } from "../element-types.js";

/** Typed arrays by their safetensors names. */
export const ARRAY_TYPES = Object.fromEntries(
  Object.entries(ELEMENT_TYPES)
    .filter(([name]) => !["float16", "bfloat16", "bool"].includes(name))
    .map(([, { safetensors, array }]) => [safetensors, array]),
) as Record<Dtype, StoredType["array"]>;

type StoredType = (typeof ELEMENT_TYPES)[Exclude<ElementTypeName, "float16" | "bfloat16" | "bool">];
export type Dtype = StoredType["safetensors"];

const DTYPES = new Map(Object.entries(ARRAY_TYPES).map(([dtype, type]) => [type.name, dtype as Dtype]));
DTYPES.set(Uint8ClampedArray.name, "U8");

/** Undefined for anything but a typed array that can be saved. */
export function dtypeOf(value: unknown): Dtype | undefined {
  return isTypedArray(value) ? DTYPES.get(value[Symbol.toStringTag]) : undefined;
}

export function bytesIn(dtype: Dtype, elements: number): number {
  return elements * ARRAY_TYPES[dtype].BYTES_PER_ELEMENT;
}
