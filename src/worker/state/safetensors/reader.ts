import { createHash } from "node:crypto";
import { closeSync, fstatSync, openSync, readSync } from "node:fs";
import { setImmediate as yieldToEvents } from "node:timers/promises";
import { bytesOf } from "../../element-types.js";
import { bytesIn } from "../dtypes.js";
import type { HostTensor, StateDict } from "../stateful.js";
import { type Elements, elementsIn, lazyTensor, newElements } from "../tensors.js";
import {
  BLANK_CHECKSUM,
  CHECKSUM_KEY,
  checksumPosition,
  DamagedFileError,
  decodeHeader,
  decodeValues,
  type Header,
  headerEnd,
  LENGTH_BYTES,
  type TensorEntry,
  VALUES_KEY,
  VERSION_KEY,
} from "./header.js";
import { STORED_TYPES } from "./stored-types.js";

const READ_ELEMENTS = 1 << 20;
const HASH_BYTES = 4 << 20;

const closeWhenUnreachable = new FinalizationRegistry<number>((fd) => closeSync(fd));

/**
 * An open safetensors file. Its tensors can be read for as long as it is open, even if its name has since been removed
 * or given to another file. A DamagedFileError means that the bytes are at fault.
 */
export class SafetensorsReader {
  readonly size: number;
  readonly header: Header;
  readonly #modifiedMs: number;
  readonly #dataStart: number;
  #fd: number | undefined;

  constructor(readonly path: string) {
    this.#fd = openSync(path, "r");
    closeWhenUnreachable.register(this, this.#fd, this);
    try {
      ({ size: this.size, mtimeMs: this.#modifiedMs } = fstatSync(this.#fd));
      this.#dataStart = headerEnd(this.#readStart(Math.min(LENGTH_BYTES, this.size)), this.size);
      this.header = decodeHeader(this.#readStart(this.#dataStart));
      const end = this.header.entries.reduce((last, [, entry]) => Math.max(last, entry.data_offsets[1]), 0);
      if (this.#dataStart + end > this.size) {
        throw new DamagedFileError(`it is cut short: it has ${this.size} of ${this.#dataStart + end} bytes`);
      }
    } catch (error) {
      this.close();
      throw error;
    }
  }

  get isFromTsrun(): boolean {
    return CHECKSUM_KEY in this.header.metadata || VERSION_KEY in this.header.metadata;
  }

  values(): StateDict["values"] {
    return decodeValues(this.header.metadata[VALUES_KEY] ?? "{}");
  }

  /** Nothing is read until a tensor is used. */
  tensors(): [name: string, tensor: HostTensor][] {
    return this.header.entries.map(([name, entry]) => [name, this.#tensor(name, entry)]);
  }

  /** Reads the whole file to check its checksum. A sound file of another version is an error, but is not damaged. */
  async verify(expectedVersion: string): Promise<void> {
    const { [CHECKSUM_KEY]: checksum, [VERSION_KEY]: version } = this.header.metadata;
    if (checksum === undefined) throw new DamagedFileError("it has no checksum, so tsrun did not write it");
    const head = this.#readStart(this.#dataStart);
    head.write(BLANK_CHECKSUM, checksumPosition(head));
    const hash = createHash("sha256").update(head);
    const scratch = Buffer.allocUnsafeSlow(Math.min(HASH_BYTES, this.size));
    for (let at = head.length; at < this.size; at += scratch.length) {
      const chunk = scratch.subarray(0, this.size - at);
      this.#read(chunk, at);
      hash.update(chunk);
      await yieldToEvents();
    }
    if (hash.digest("hex") !== checksum) throw new DamagedFileError("its checksum is wrong");
    if (version !== expectedVersion) {
      throw new Error(`its format has version ${version}, not ${expectedVersion}; upgrade tsrun`);
    }
  }

  close(): void {
    closeWhenUnreachable.unregister(this);
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = undefined;
  }

  #tensor(name: string, { dtype, shape, data_offsets: [first, last] }: TensorEntry): HostTensor {
    const type = STORED_TYPES.get(dtype);
    if (!type) throw new Error(`${name} has the type ${dtype}; convert it to float32`);
    const { bits, widen } = type;
    if (last - first !== bytesIn(bits, elementsIn(shape))) {
      throw new DamagedFileError(`${name} has ${last - first} bytes, which does not fit ${dtype} [${shape}]`);
    }
    return lazyTensor(widen ? "F32" : bits, shape, (target: Elements, start: number) => {
      const scratch = widen && newElements(bits, Math.min(target.length, READ_ELEMENTS));
      for (let at = 0; at < target.length; at += READ_ELEMENTS) {
        const chunk = target.subarray(at, at + READ_ELEMENTS);
        const stored = scratch?.subarray(0, chunk.length) ?? chunk;
        this.#read(bytesOf(stored), this.#dataStart + first + bytesIn(bits, start + at));
        widen?.(stored as Uint8Array | Uint16Array, chunk as Float32Array);
      }
    });
  }

  #readStart(length: number): Buffer {
    const bytes = Buffer.allocUnsafeSlow(length);
    this.#read(bytes, 0);
    return bytes;
  }

  #read(target: Uint8Array, position: number): void {
    const fd = this.#fd;
    if (fd === undefined) throw new Error(`${this.path} has been closed`);
    let filled = 0;
    for (let count = -1; filled < target.length && count !== 0; filled += count) {
      count = readSync(fd, target, filled, target.length - filled, position + filled);
    }
    if (filled === target.length && fstatSync(fd).mtimeMs === this.#modifiedMs) return;
    throw new Error(`${this.path} was overwritten while its tensors were still to be read`);
  }
}
