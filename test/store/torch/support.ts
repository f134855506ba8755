import { encodeInteger, encodeValue, MAGIC_NUMBER, OPERATIONS } from "../../../src/store/torch/wire.js";

const text = (key) => encodeValue(Buffer.from(key, "latin1"));
const magic = Buffer.alloc(4);
magic.writeUInt32LE(MAGIC_NUMBER);

/** A request as PyTorch's client writes it. */
export function encode({ op, nonce, key, value, expected, desired, amount, keys, entries }) {
  return Buffer.concat([
    Buffer.of(OPERATIONS.indexOf(op)),
    ...(op === "validate" ? [magic] : nonce ? [nonce] : []),
    ...(key === undefined ? [] : text(key)),
    ...[value, expected, desired].filter(Boolean).flatMap(encodeValue),
    ...(amount === undefined ? [] : [encodeInteger(amount)]),
    ...(keys ? [encodeInteger(keys.length), ...keys.flatMap(text)] : []),
    ...(entries
      ? [encodeInteger(entries.length), ...entries.flatMap(([k, v]) => [...text(k), ...encodeValue(v)])]
      : []),
  ]);
}

export const HELLO = encode({ op: "validate" });
