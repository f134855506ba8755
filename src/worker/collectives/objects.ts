// Objects travel as two calls: their sizes, then their bytes.
import { deserialize, serialize } from "node:v8";
import type { WaitOptions } from "../../common/deadline.js";
import { messageOf } from "../../common/errors.js";
import type { Values } from "../process-group.js";
import { callOf } from "./arguments.js";
import type { Operation } from "./call.js";
import type { Stream } from "./stream.js";

const MAX_OBJECT_BYTES = 64 << 20;
/** In place of a size. The other ranks must hear of it, or they would wait for the bytes. */
const UNSENDABLE = -1;

export type Packed = Buffer | Error;

export function pack(value: unknown): Packed {
  try {
    const bytes = serialize(value);
    if (bytes.length <= MAX_OBJECT_BYTES) return bytes;
    return new RangeError(`the object takes ${bytes.length} bytes and the limit is 64 MiB; send it as typed arrays`);
  } catch (error) {
    return new TypeError(`the object cannot be sent: ${messageOf(error)}`);
  }
}

function sizeOf(packed: Packed): Int32Array {
  return Int32Array.of(packed instanceof Error ? UNSENDABLE : packed.length);
}

function unsendable(operation: Operation, rank: number): Error {
  return new TypeError(`rank ${rank} passed ${operation} an object that is over 64 MiB or cannot be serialized`);
}

function runner(stream: Stream, options: WaitOptions | undefined) {
  const wait = { timeoutMs: options?.timeoutMs, signal: options?.signal };
  return <T extends Values>(operation: Operation, input: Values, output: T, root?: number): Promise<T> =>
    stream.run(callOf(operation, input, wait, root), input, output, wait, output);
}

export async function broadcastObject<T>(
  stream: Stream,
  packed: Packed,
  root: number,
  options?: WaitOptions,
): Promise<T> {
  const run = runner(stream, options);
  const size = sizeOf(packed);
  await run("broadcastObject", size, size, root);
  if (packed instanceof Error) throw packed;
  if (size[0] === UNSENDABLE) throw unsendable("broadcastObject", root);
  const bytes = stream.layout.rank === root ? packed : Buffer.alloc(size[0]!);
  return deserialize(await run("broadcast", bytes, bytes, root));
}

/** With no root, every rank gets the objects. */
export async function gatherObjects<T>(
  stream: Stream,
  operation: Operation,
  packed: Packed,
  root: number | undefined,
  options?: WaitOptions,
): Promise<T[] | undefined> {
  const run = runner(stream, options);
  const { rank, size } = stream.layout;
  const sizes = [...(await run(operation, sizeOf(packed), new Int32Array(size), root))];
  if (packed instanceof Error) throw packed;
  if (sizes.includes(UNSENDABLE)) throw unsendable(operation, sizes.indexOf(UNSENDABLE));
  const stride = Math.max(...sizes);
  const isReceiver = root === undefined || root === rank;
  const all = Buffer.alloc(isReceiver ? stride * size : 0);
  await run(root === undefined ? "allGather" : "gather", Buffer.concat([packed], stride), all, root);
  if (!isReceiver) return undefined;
  return sizes.map((bytes, member) => deserialize(all.subarray(member * stride, member * stride + bytes)));
}
