import { createHash } from "node:crypto";
import { bytesOf } from "../element-types.js";
import { fromBfloat16Array, fromFloat16Array } from "../half-precision.js";
import { ARRAY_TYPES, type Dtype, dtypeOf, viewAs } from "./dtypes.js";
import {
  DamagedFileError,
  decodeHeader,
  decodeValues,
  encodeHeader,
  encodeValues,
  type Header,
  headerEnd,
  type TensorEntry,
} from "./safetensors-header.js";
import type { HostTensor, StateDict } from "./stateful.js";

/** The longest array that Node 20 can make. */
export const MAX_FILE_BYTES = 2 ** 32;
const VERSION = "1";
/** The checksum is that of the whole file with this in its place. Every version keeps that rule. */
const BLANK_CHECKSUM = "0".repeat(64);
const HASH_CHUNK_BYTES = 2 ** 30;

/** A safetensors file that shares no memory with `state`. Its metadata holds the values, a version and a checksum. */
export function encodeSafetensors({ tensors, values }: StateDict): Buffer {
  // Widest elements first, so that every array is aligned.
  const sorted = Object.entries(tensors).sort(([, a], [, b]) => b.data.BYTES_PER_ELEMENT - a.data.BYTES_PER_ELEMENT);
  let size = 0;
  const entries = sorted.map(([name, { data, shape }]): Header["entries"][number] => {
    const dtype = dtypeOf(data);
    if (name === "__metadata__") throw new TypeError("safetensors reserves the name __metadata__; rename that array");
    if (!dtype) throw new TypeError(`the data of ${name} is not a typed array`);
    if (elementsIn(shape) !== data.length)
      throw new RangeError(`${name} has ${data.length} values but shape [${shape}]`);
    size += data.byteLength;
    return [name, { dtype, shape, data_offsets: [size - data.byteLength, size] }];
  });
  const metadata = { "tsrun.sha256": BLANK_CHECKSUM, "tsrun.version": VERSION, "tsrun.values": encodeValues(values) };
  const header = encodeHeader({ entries, metadata });
  if (header.length + size > MAX_FILE_BYTES) {
    throw new RangeError(`the state takes ${header.length + size} bytes, over the limit of 4 GiB; save it in parts`);
  }
  const bytes = Buffer.concat([header, ...sorted.map(([, { data }]) => bytesOf(data))]);
  const position = checksumPosition(header);
  // Not `bytes.write`, which silently writes nothing to a Buffer of over 2 GiB in Node 20.
  bytes.set(Buffer.from(checksumOf(bytes, position)), position);
  return bytes;
}

/**
 * Reads a file of ours or, with `allowForeign`, of any writer. The tensors are views of `file` where they can be.
 * Throws a DamagedFileError if the bytes are at fault, and a plain Error if they are sound but beyond this version.
 */
export function decodeSafetensors(file: Uint8Array, { allowForeign = false } = {}): StateDict {
  const bytes = Buffer.from(file.buffer, file.byteOffset, file.length);
  const head = bytes.subarray(0, headerEnd(bytes, bytes.length));
  const body = bytes.subarray(head.length);
  const header = decodeHeader(head);
  const promised = header.entries.reduce((end, [, entry]) => Math.max(end, entry.data_offsets[1]), 0);
  if (promised > body.length) {
    throw new DamagedFileError(`it is cut short: it has ${bytes.length} of ${head.length + promised} bytes`);
  }
  const { "tsrun.sha256": checksum, "tsrun.version": version } = header.metadata;
  if (checksum !== undefined || version !== undefined || !allowForeign) {
    if (checksum === undefined) throw new DamagedFileError("it has no checksum, so tsrun did not write it");
    if (checksum !== checksumOf(bytes, checksumPosition(head))) throw new DamagedFileError("its checksum is wrong");
    if (version !== VERSION) throw new Error(`its format has version ${version}, not ${VERSION}; upgrade tsrun`);
  }
  const tensors = header.entries.map(([name, entry]) => [name, decodeTensor(name, entry, body)] as const);
  return { tensors: Object.fromEntries(tensors), values: valuesOf(header) };
}

export function valuesOf({ metadata }: Header): StateDict["values"] {
  return decodeValues(metadata["tsrun.values"] ?? "{}");
}

/** Types that JavaScript has no array for, and the arrays that hold their bits. */
const STORED_AS = new Map<string, Dtype>([
  ["F16", "U16"],
  ["BF16", "U16"],
  ["BOOL", "U8"],
]);

function decodeTensor(
  name: string,
  { dtype, shape, data_offsets: [start, end] }: TensorEntry,
  body: Buffer,
): HostTensor {
  const stored = STORED_AS.get(dtype) ?? (dtype as Dtype);
  if (!Object.hasOwn(ARRAY_TYPES, stored)) throw new Error(`${name} has the type ${dtype}; convert it to float32`);
  if (end - start !== elementsIn(shape) * ARRAY_TYPES[stored].BYTES_PER_ELEMENT) {
    throw new DamagedFileError(`${name} has ${end - start} bytes, which does not fit ${dtype} [${shape}]`);
  }
  const data = viewAs(stored, body.subarray(start, end));
  if (dtype !== "F16" && dtype !== "BF16") return { data, shape };
  const widened = new Float32Array(data.length);
  (dtype === "F16" ? fromFloat16Array : fromBfloat16Array)(data as unknown as Uint16Array, widened);
  return { data: widened, shape };
}

function elementsIn(shape: readonly number[]): number {
  return shape.reduce((product, length) => product * length, 1);
}

function checksumPosition(header: Buffer): number {
  const key = '"tsrun.sha256":"';
  return header.indexOf(key) + key.length;
}

function checksumOf(bytes: Buffer, position: number): string {
  const hash = createHash("sha256").update(bytes.subarray(0, position)).update(BLANK_CHECKSUM);
  for (let at = position + BLANK_CHECKSUM.length; at < bytes.length; at += HASH_CHUNK_BYTES) {
    hash.update(bytes.subarray(at, at + HASH_CHUNK_BYTES));
  }
  return hash.digest("hex");
}
