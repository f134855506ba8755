/**
 * Every type of array element that tsrun knows. Collectives, the engine and checkpoints each handle some of them, and
 * take their facts from here. `safetensors` and `onnx` are the type's name in those formats.
 */
export const ELEMENT_TYPES = {
  float32: { array: Float32Array, safetensors: "F32", onnx: 1 },
  float64: { array: Float64Array, safetensors: "F64", onnx: 11 },
  float16: { array: Uint16Array, safetensors: "F16", onnx: 10 },
  bfloat16: { array: Uint16Array, safetensors: "BF16", onnx: 16 },
  int8: { array: Int8Array, safetensors: "I8", onnx: 3 },
  int16: { array: Int16Array, safetensors: "I16", onnx: 5 },
  int32: { array: Int32Array, safetensors: "I32", onnx: 6 },
  int64: { array: BigInt64Array, safetensors: "I64", onnx: 7 },
  uint8: { array: Uint8Array, safetensors: "U8", onnx: 2 },
  uint16: { array: Uint16Array, safetensors: "U16", onnx: 4 },
  uint32: { array: Uint32Array, safetensors: "U32", onnx: 12 },
  uint64: { array: BigUint64Array, safetensors: "U64", onnx: 13 },
  bool: { array: Uint8Array, safetensors: "BOOL", onnx: 9 },
} as const;

export type ElementTypeName = keyof typeof ELEMENT_TYPES;

/** The union of some of the table's names. A name that is not in the table does not compile. */
export type TypesAmong<Names extends ElementTypeName> = Names;

/** The typed array that holds elements of these types. */
export type ArrayOf<Names extends ElementTypeName> = (typeof ELEMENT_TYPES)[Names]["array"]["prototype"];

export function bytesPerElement(type: ElementTypeName): number {
  return ELEMENT_TYPES[type].array.BYTES_PER_ELEMENT;
}

export function bytesOf(view: ArrayBufferView): Uint8Array {
  return new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
}
