import { isPlainObject, NUMBER } from "../members.js";
import type { Json, StateDict } from "../stateful.js";

/** A safetensors file starts with the length of its JSON header, as 64 bits. */
export const LENGTH_BYTES = 8;
/** What Python's reader accepts. */
export const MAX_HEADER_BYTES = 100_000_000;

/** Our keys in a file's metadata. */
export const CHECKSUM_KEY = "tsrun.sha256";
export const VERSION_KEY = "tsrun.version";
export const VALUES_KEY = "tsrun.values";
/** The checksum is that of the whole file with this in its place. Every version keeps that rule. */
export const BLANK_CHECKSUM = "0".repeat(64);

export interface TensorEntry {
  dtype: string;
  shape: readonly number[];
  data_offsets: [number, number];
}

export interface Header {
  entries: [name: string, entry: TensorEntry][];
  metadata: Record<string, string | undefined>;
}

/** The bytes are not what any writer meant them to be. */
export class DamagedFileError extends Error {}

/** The length, then the header, padded so that the arrays after it are aligned. */
export function encodeHeader({ entries, metadata }: Header): Buffer {
  const json = Buffer.from(JSON.stringify({ __metadata__: metadata, ...Object.fromEntries(entries) }));
  const length = Math.ceil(json.length / 8) * 8;
  if (length > MAX_HEADER_BYTES) {
    throw new RangeError(`the state's JSON values take ${length} bytes, over ${MAX_HEADER_BYTES}; use typed arrays`);
  }
  const bytes = Buffer.alloc(LENGTH_BYTES + length, " ");
  bytes.writeBigUInt64LE(BigInt(length));
  bytes.set(json, LENGTH_BYTES);
  return bytes;
}

/** Where the checksum's digits are among a header's bytes. */
export function checksumPosition(header: Buffer): number {
  const key = `"${CHECKSUM_KEY}":"`;
  return header.indexOf(key) + key.length;
}

/** Where the header ends and the arrays start, given a file's first bytes. */
export function headerEnd(start: Buffer, fileSize: number): number {
  const length = start.length < LENGTH_BYTES ? Number.POSITIVE_INFINITY : Number(start.readBigUInt64LE());
  if (length > MAX_HEADER_BYTES || LENGTH_BYTES + length > fileSize) {
    throw new DamagedFileError(`it is cut short, or is not a safetensors file${guessFormat(start)}`);
  }
  return LENGTH_BYTES + length;
}

/** A pickle can run code as it is read, so only PyTorch should open one. */
export const HOW_TO_CONVERT =
  "convert it in Python with model.save_pretrained(FOLDER), or with safetensors.torch.save_file({name: " +
  'tensor.contiguous().clone() for name, tensor in torch.load(FILE, map_location="cpu").items()}, "model.safetensors")';

function guessFormat(start: Buffer): string {
  const text = start.toString("latin1");
  const isPickle = text.startsWith("PK\x03\x04") || text.startsWith("\x80\x02");
  if (isPickle) return `; it looks like a .bin or .pt file from torch.save: ${HOW_TO_CONVERT}`;
  return text === "version " ? "; it looks like a Git LFS pointer: fetch the real file with git lfs pull" : "";
}

/** Takes a file's bytes up to `headerEnd`. */
export function decodeHeader(bytes: Buffer): Header {
  const { __metadata__: metadata, ...tensors } = parseObject(bytes.toString("utf8", LENGTH_BYTES));
  const entries = Object.entries(tensors).map(([name, entry]): Header["entries"][number] => {
    if (!isTensorEntry(entry)) throw new DamagedFileError(`its header does not describe ${name} properly`);
    return [name, entry];
  });
  const texts = Object.entries(metadata ?? {}).filter(([, value]) => typeof value === "string");
  return { entries, metadata: Object.fromEntries(texts) as Header["metadata"] };
}

function isTensorEntry(entry: unknown): entry is TensorEntry {
  const isCounts = (list: unknown): list is number[] =>
    Array.isArray(list) && list.every((count) => Number.isSafeInteger(count) && count >= 0);
  if (!isPlainObject(entry) || typeof entry.dtype !== "string") return false;
  return isCounts(entry.shape) && isCounts(entry.data_offsets) && entry.data_offsets.length === 2;
}

/** JSON, with a marker for the numbers that it lacks: a best loss often starts as Infinity. */
export function encodeValues(values: StateDict["values"]): string {
  return JSON.stringify(values, (_key, value) =>
    typeof value === "number" && !Number.isFinite(value) ? { [NUMBER]: String(value) } : value,
  );
}

export function decodeValues(text: string): StateDict["values"] {
  return parseObject(text, (_key, value) => (isPlainObject(value) && NUMBER in value ? Number(value[NUMBER]) : value));
}

function parseObject(text: string, revive?: (key: string, value: unknown) => unknown): Record<string, Json> {
  try {
    const parsed = JSON.parse(text, revive);
    if (isPlainObject(parsed)) return parsed as Record<string, Json>;
  } catch {
    // The parser's message would quote binary noise.
  }
  throw new DamagedFileError("its header is not a JSON object");
}
