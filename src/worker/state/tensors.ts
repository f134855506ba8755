// A HostTensor is whole and in memory, a shard, or still in a file. These functions treat all three alike.
import { ARRAY_TYPES, type Dtype, dtypeOf } from "./dtypes.js";
import type { ElementRange, HostTensor, TensorShard } from "./stateful.js";

export type Elements = HostTensor["data"];

/** Fills `target` with a tensor's elements from `start` on, converting them to its type. */
export type ElementReader = (target: Elements, start: number) => void;

/** Elements are converted or streamed this many at a time, so that no tensor is held twice. */
const CHUNK_ELEMENTS = 1 << 18;

interface Unread {
  dtype: Dtype;
  range: ElementRange;
  read: ElementReader;
  /** Its file is about to be closed, so nobody may keep the reader. */
  isLent: boolean;
}

const unread = new WeakMap<HostTensor, Unread>();

export function elementsIn(shape: readonly number[]): number {
  return shape.reduce((product, length) => product * length, 1);
}

export function newElements(dtype: Dtype, length: number): Elements {
  return new ARRAY_TYPES[dtype](length) as Elements;
}

export function copyArray(data: Elements): Elements {
  // A Buffer's own `slice` does not copy.
  return Buffer.isBuffer(data) ? new Uint8Array(data) : data.slice();
}

export function isShard(tensor: HostTensor): tensor is TensorShard {
  return "start" in tensor && typeof tensor.start === "number";
}

/** The elements that `tensor` holds. */
export function rangeOf(tensor: HostTensor): ElementRange {
  if (isShard(tensor))
    return unread.get(tensor)?.range ?? { start: tensor.start, end: tensor.start + tensor.data.length };
  return { start: 0, end: elementsIn(tensor.shape) };
}

/** The type of `tensor.data`, found without reading it. */
export function dtypeOfTensor(tensor: HostTensor): Dtype | undefined {
  return unread.get(tensor)?.dtype ?? dtypeOf(tensor.data);
}

/**
 * A tensor whose `data` is read, and then kept, on first use. `read` is only given arrays of `dtype`. With `lent`, it
 * has only those elements, and `read` lasts only until the `loadStateDict` that it is made for has ended.
 */
export function lazyTensor(
  dtype: Dtype,
  shape: readonly number[],
  read: ElementReader,
  lent?: ElementRange,
): HostTensor {
  const range = lent ?? { start: 0, end: elementsIn(shape) };
  const size = range.end - range.start;
  const settle = (value: Elements): Elements => {
    unread.delete(tensor);
    Object.defineProperty(tensor, "data", { value, writable: true });
    return value;
  };
  const tensor: HostTensor = {
    get data() {
      const data = newElements(dtype, size);
      read(data, range.start);
      return settle(data);
    },
    set data(data) {
      settle(data);
    },
    shape,
  };
  unread.set(tensor, {
    dtype,
    range,
    isLent: lent !== undefined,
    read(target, start) {
      checkCovers(range, start, target.length);
      if (dtypeOf(target) === dtype) {
        read(target, start);
        return;
      }
      const scratch = newElements(dtype, Math.min(target.length, CHUNK_ELEMENTS));
      for (let at = 0; at < target.length; at += scratch.length) {
        const chunk = scratch.subarray(0, target.length - at);
        read(chunk, start + at);
        convert(chunk, target.subarray(at));
      }
    },
  });
  return tensor;
}

/** For a tensor that is still in its file: a reader that holds no elements, and may be kept and called at any time. */
export function lazyReader(tensor: HostTensor): ElementReader | undefined {
  const source = unread.get(tensor);
  return source?.isLent ? undefined : source?.read;
}

/** Fills `target` with the whole tensor's elements from `start` on. Those in a file are read straight into it. */
export function copyElements(tensor: HostTensor, target: Elements, start = 0): void {
  if (target.length === 0) return;
  const read = unread.get(tensor)?.read;
  if (read) {
    read(target, start);
    return;
  }
  const from = isShard(tensor) ? tensor.start : 0;
  checkCovers({ start: from, end: from + tensor.data.length }, start, target.length);
  convert(tensor.data.subarray(start - from, start - from + target.length), target);
}

/** A copy of the elements that `tensor` holds, a little at a time. Each chunk overwrites the one before. */
export function* chunksOf(tensor: HostTensor): Generator<Elements> {
  const { start, end } = rangeOf(tensor);
  const scratch = newElements(dtypeOfTensor(tensor)!, Math.min(end - start, CHUNK_ELEMENTS));
  for (let at = start; at < end; at += scratch.length) {
    const chunk = scratch.subarray(0, end - at);
    copyElements(tensor, chunk, at);
    yield chunk;
  }
}

/** Throws unless the elements are a typed array that fits the shape. Gives their type. */
export function checkTensor(name: string, tensor: HostTensor): Dtype {
  const dtype = tensor && dtypeOfTensor(tensor);
  if (!dtype) throw new TypeError(`the data of ${name} is not a typed array`);
  if (!Array.isArray(tensor.shape)) throw new TypeError(`${name} has no shape`);
  if (unread.has(tensor)) return dtype;
  const { data, shape } = tensor;
  if (!isShard(tensor)) {
    if (data.length === elementsIn(shape)) return dtype;
    throw new RangeError(`${name} has ${data.length} values but shape [${shape}]`);
  }
  const { start, end } = rangeOf(tensor);
  if (start === end || (Number.isInteger(start) && start >= 0 && end <= elementsIn(shape))) return dtype;
  throw new RangeError(`the shard of ${name} has the elements ${start} to ${end}, but its shape is [${shape}]`);
}

function checkCovers(held: ElementRange, start: number, length: number): void {
  if (start >= held.start && start + length <= held.end) return;
  throw new RangeError(
    `elements ${start} to ${start + length} are needed, but only ${held.start} to ${held.end} are here`,
  );
}

function convert(source: Elements, target: Elements): void {
  const [fromBig, toBig] = [source, target].map((array) => array[Symbol.toStringTag].startsWith("Big"));
  if (fromBig === toBig) {
    (target as Float64Array).set(source as Float64Array);
    return;
  }
  const isFloat = target[Symbol.toStringTag].startsWith("Float");
  for (let i = 0; i < source.length; i++) {
    const value = toBig ? BigInt(source[i]!) : Number(source[i]);
    target[i] = value;
    if (fromBig && !isFloat && target[i] !== value) {
      throw new RangeError(`the int64 value ${source[i]} does not fit in ${target[Symbol.toStringTag]}`);
    }
  }
}
