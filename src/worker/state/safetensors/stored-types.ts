// The types that a safetensors file may hold, and the arrays that they are read into.
import { fromBfloat16Array, fromFloat16Array } from "../../half-precision.js";
import { ARRAY_TYPES, type Dtype } from "../dtypes.js";

export interface StoredType {
  /** The array that holds the file's bits. */
  bits: Dtype;
  /** For floats that JavaScript has no array for. They are read as float32. */
  widen?(bits: Uint8Array | Uint16Array, values: Float32Array): void;
}

/** A float of one byte. `special` gives the value of the bytes that do not follow the usual rule. */
function float8(mantissaBits: number, bias: number, special: (byte: number) => number | undefined): StoredType {
  const steps = 2 ** mantissaBits;
  const usual = (byte: number): number => {
    const [exponent, fraction] = [(byte & 0x7f) >> mantissaBits, (byte % steps) / steps];
    const magnitude = exponent === 0 ? fraction * 2 ** (1 - bias) : (1 + fraction) * 2 ** (exponent - bias);
    return byte & 0x80 ? -magnitude : magnitude;
  };
  let table: Float32Array | undefined;
  return {
    bits: "U8",
    widen(bytes, values) {
      table ??= Float32Array.from({ length: 256 }, (_, byte) => special(byte) ?? usual(byte));
      for (let i = 0; i < bytes.length; i++) values[i] = table[bytes[i]!]!;
    },
  };
}

function infinityOrNan(byte: number): number | undefined {
  if ((byte & 0x7c) !== 0x7c) return undefined;
  if (byte & 0x03) return Number.NaN;
  return byte & 0x80 ? Number.NEGATIVE_INFINITY : Number.POSITIVE_INFINITY;
}

const nanForNegativeZero = (byte: number): number | undefined => (byte === 0x80 ? Number.NaN : undefined);

export const STORED_TYPES: ReadonlyMap<string, StoredType> = new Map([
  ...Object.keys(ARRAY_TYPES).map((dtype): [string, StoredType] => [dtype, { bits: dtype as Dtype }]),
  ["BOOL", { bits: "U8" }],
  ["F16", { bits: "U16", widen: fromFloat16Array }],
  ["BF16", { bits: "U16", widen: fromBfloat16Array }],
  ["F8_E4M3", float8(3, 7, (byte) => ((byte & 0x7f) === 0x7f ? Number.NaN : undefined))],
  ["F8_E5M2", float8(2, 15, infinityOrNan)],
  ["F8_E4M3FNUZ", float8(3, 8, nanForNegativeZero)],
  ["F8_E5M2FNUZ", float8(2, 16, nanForNegativeZero)],
  ["F8_E8M0", float8(0, 127, (byte) => (byte === 0xff ? Number.NaN : 2 ** (byte - 127)))],
]);
