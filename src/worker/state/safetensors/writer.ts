import { createHash, randomBytes } from "node:crypto";
import { open, rename, rm } from "node:fs/promises";
import { dirname } from "node:path";
import { codeOf } from "../../../common/errors.js";
import { bytesOf } from "../../element-types.js";
import { bytesIn } from "../dtypes.js";
import type { StateDict } from "../stateful.js";
import { checkTensor, chunksOf, elementsIn, isShard } from "../tensors.js";
import {
  BLANK_CHECKSUM,
  CHECKSUM_KEY,
  checksumPosition,
  encodeHeader,
  encodeValues,
  type Header,
  VALUES_KEY,
  VERSION_KEY,
} from "./header.js";

/** The version of a file that holds whole tensors under their own names. */
export const PLAIN_VERSION = "1";
const WRITE_BYTES = 4 << 20;

export interface FileContents extends StateDict {
  metadata?: Header["metadata"];
}

/** Writes a new file, a few megabytes at a time, and syncs it. Its metadata has the values, a version and a checksum. */
export async function writeNewFile(path: string, { tensors, values, metadata }: FileContents): Promise<void> {
  const typed = Object.entries(tensors).map(([name, tensor]) => {
    if (name === "__metadata__") throw new TypeError("safetensors reserves the name __metadata__; rename that array");
    const dtype = checkTensor(name, tensor);
    if (isShard(tensor)) throw new TypeError(`${name} is only one rank's shard; write the model's stateDict()`);
    return { name, tensor, dtype };
  });
  // Widest elements first, so that every array is aligned.
  typed.sort((a, b) => bytesIn(b.dtype, 1) - bytesIn(a.dtype, 1));
  let size = 0;
  const entries = typed.map(({ name, dtype, tensor: { shape } }): Header["entries"][number] => {
    const start = size;
    size += bytesIn(dtype, elementsIn(shape));
    return [name, { dtype, shape, data_offsets: [start, size] }];
  });
  const ours = { [CHECKSUM_KEY]: BLANK_CHECKSUM, [VERSION_KEY]: PLAIN_VERSION, [VALUES_KEY]: encodeValues(values) };
  const header = encodeHeader({ entries, metadata: { ...ours, ...metadata } });

  const hash = createHash("sha256");
  const file = await open(path, "wx");
  const append = (bytes: Uint8Array): Promise<void> => {
    hash.update(bytes);
    return file.writeFile(bytes);
  };
  try {
    await append(header);
    const buffer = Buffer.allocUnsafeSlow(Math.min(size, WRITE_BYTES));
    let filled = 0;
    for (const { tensor } of typed) {
      for (const chunk of chunksOf(tensor)) {
        if (filled + chunk.byteLength > buffer.length) {
          await append(buffer.subarray(0, filled));
          filled = 0;
        }
        buffer.set(bytesOf(chunk), filled);
        filled += chunk.byteLength;
      }
    }
    await append(buffer.subarray(0, filled));
    await file.write(hash.digest("hex"), checksumPosition(header));
    await file.sync();
  } finally {
    await file.close();
  }
}

/** A name beside `path` for something that is still being written. */
export function partialName(path: string, id: string = randomBytes(6).toString("hex")): string {
  return `${path}.${id}.partial`;
}

/** After a crash or a power cut, `path` holds either what it held before or all that `write` wrote. */
export async function replaceAtomically<T>(path: string, write: (partial: string) => Promise<T>): Promise<T> {
  const partial = partialName(path);
  try {
    const result = await write(partial);
    await rename(partial, path);
    await syncFolder(dirname(path));
    return result;
  } catch (error) {
    await rm(partial, { force: true }).catch(() => {});
    throw error;
  }
}

export async function syncFolder(folder: string): Promise<void> {
  try {
    const handle = await open(folder, "r");
    await handle.sync().finally(() => handle.close());
  } catch (error) {
    // Windows and some network file systems cannot sync a folder.
    if (!["EINVAL", "ENOTSUP", "EISDIR", "EPERM", "EACCES"].includes(codeOf(error) ?? "")) throw error;
  }
}
