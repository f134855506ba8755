import { randomBytes } from "node:crypto";
import { type FileHandle, open, rename, rm } from "node:fs/promises";
import { dirname } from "node:path";
import { codeOf, messageOf } from "../../common/errors.js";
import { decodeSafetensors, encodeSafetensors, MAX_FILE_BYTES, valuesOf } from "../state/safetensors.js";
import { decodeHeader, headerEnd, LENGTH_BYTES } from "../state/safetensors-header.js";
import type { StateDict } from "../state/stateful.js";

/** Node reads less than 2 GiB a call. */
const READ_CHUNK_BYTES = 2 ** 30;

/** Reads any safetensors file, such as weights from PyTorch. Half-precision tensors become float32. */
export async function readSafetensors(path: string): Promise<StateDict> {
  try {
    return decodeSafetensors(await readWhole(path), { allowForeign: true });
  } catch (cause) {
    throw new Error(`cannot read ${path}: ${messageOf(cause)}`, { cause });
  }
}

/** Writes one `stateDict()` under its own tensor names, atomically. */
export async function writeSafetensors(path: string, state: StateDict): Promise<void> {
  try {
    await writeAtomically(path, encodeSafetensors(state));
  } catch (cause) {
    throw new Error(`cannot write ${path}: ${messageOf(cause)}`, { cause });
  }
}

/** After a crash or a power cut, `path` holds either what it held before or all of `bytes`. */
export async function writeAtomically(path: string, bytes: Uint8Array): Promise<void> {
  const partial = `${path}.${randomBytes(6).toString("hex")}.partial`;
  try {
    await withFile(partial, "wx", async (file) => {
      await file.writeFile(bytes);
      await file.sync();
    });
    await rename(partial, path);
  } catch (error) {
    await rm(partial, { force: true }).catch(() => {});
    throw error;
  }
  await syncFolder(dirname(path));
}

export async function syncFolder(folder: string): Promise<void> {
  try {
    await withFile(folder, "r", (file) => file.sync());
  } catch (error) {
    // Windows and some network file systems cannot sync a folder.
    if (!["EINVAL", "ENOTSUP", "EISDIR", "EPERM", "EACCES"].includes(codeOf(error) ?? "")) throw error;
  }
}

export function readWhole(path: string): Promise<Buffer> {
  return withFile(path, "r", async (file) => {
    const { size } = await file.stat();
    if (size > MAX_FILE_BYTES) throw new RangeError(`it has ${size} bytes, over the limit of 4 GiB`);
    return readStart(file, size);
  });
}

/** A safetensors file's values, without reading or checking its tensors. */
export function peekValues(path: string): Promise<StateDict["values"]> {
  return withFile(path, "r", async (file) => {
    const end = headerEnd(await readStart(file, LENGTH_BYTES), (await file.stat()).size);
    return valuesOf(decodeHeader(await readStart(file, end)));
  });
}

async function readStart(file: FileHandle, length: number): Promise<Buffer> {
  const bytes = Buffer.allocUnsafeSlow(length);
  let filled = 0;
  while (filled < length) {
    const { bytesRead } = await file.read(bytes, filled, Math.min(length - filled, READ_CHUNK_BYTES), filled);
    if (bytesRead === 0) break;
    filled += bytesRead;
  }
  return bytes.subarray(0, filled);
}

async function withFile<T>(path: string, flags: string, use: (file: FileHandle) => Promise<T>): Promise<T> {
  const file = await open(path, flags);
  try {
    return await use(file);
  } finally {
    await file.close();
  }
}
