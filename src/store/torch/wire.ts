// The protocol of PyTorch's TCPStore, from 2.2 on. A request is one byte that names the operation, then its fields.
// Numbers are little-endian. A key or a value is its 64-bit length and then its bytes, and a list begins with its count.
import { MAX_KEY_LENGTH, MAX_KEYS_PER_CALL, MAX_MESSAGE_BYTES, MAX_VALUE_BYTES } from "../limits.js";

/** In the order of their codes. */
export const OPERATIONS = [
  "validate",
  "set",
  "compareSet",
  "get",
  "add",
  "check",
  "wait",
  "numKeys",
  "delete",
  "append",
  "multiGet",
  "multiSet",
  "cancelWait",
  "ping",
  "queuePush",
  "queuePop",
  "queueLength",
  "listKeys",
  "barrier",
] as const;

/** What `validate` carries. It must be a connection's first request. */
export const MAGIC_NUMBER = 0x3c85f7ce;

/** Keys are bytes, held as Latin-1 so that each survives whatever its encoding. */
export type TorchRequest =
  | { op: "validate" | "numKeys" | "listKeys" | "cancelWait" }
  | { op: "ping"; nonce: Buffer }
  | { op: "get" | "delete" | "queuePop" | "queueLength"; key: string }
  | { op: "set" | "append" | "queuePush"; key: string; value: Buffer }
  | { op: "compareSet"; key: string; expected: Buffer; desired: Buffer }
  | { op: "add" | "barrier"; key: string; amount: bigint }
  | { op: "check" | "wait" | "multiGet"; keys: string[] }
  | { op: "multiSet"; entries: [string, Buffer][] };

/** Yields how many bytes it needs next, and is resumed with them. */
type Parser<Result> = Generator<number, Result, Buffer>;

export class ProtocolError extends Error {}

function* size(what: string, limit: number): Parser<number> {
  const value = (yield 8).readBigUInt64LE();
  if (value > limit) throw new ProtocolError(`${what} is ${value}, and the limit is ${limit}`);
  return Number(value);
}

function* key(): Parser<string> {
  return (yield yield* size("the length of a key", MAX_KEY_LENGTH)).toString("latin1");
}

function* value(): Parser<Buffer> {
  return yield yield* size("the size of a value", MAX_VALUE_BYTES);
}

function* entry(): Parser<[string, Buffer]> {
  return [yield* key(), yield* value()];
}

function* list<Item>(item: () => Parser<Item>): Parser<Item[]> {
  const items: Item[] = [];
  for (let left = yield* size("the number of keys", MAX_KEYS_PER_CALL); left > 0; left--) items.push(yield* item());
  return items;
}

function* request(isFirst: boolean): Parser<TorchRequest> {
  const code = (yield 1)[0]!;
  const op = OPERATIONS[code];
  if (op === "validate" || isFirst) {
    if (op === "validate" && (yield 4).readUInt32LE() === MAGIC_NUMBER) return { op };
    throw new ProtocolError("the client is not a TCPStore of PyTorch 2.2 or later");
  }
  switch (op) {
    case "numKeys":
    case "listKeys":
    case "cancelWait":
      return { op };
    case "ping":
      return { op, nonce: yield 4 };
    case "get":
    case "delete":
    case "queuePop":
    case "queueLength":
      return { op, key: yield* key() };
    case "set":
    case "append":
    case "queuePush":
      return { op, key: yield* key(), value: yield* value() };
    case "compareSet":
      return { op, key: yield* key(), expected: yield* value(), desired: yield* value() };
    case "add":
    case "barrier":
      return { op, key: yield* key(), amount: (yield 8).readBigInt64LE() };
    case "check":
    case "wait":
    case "multiGet":
      return { op, keys: yield* list(key) };
    case "multiSet":
      return { op, entries: yield* list(entry) };
    default:
      throw new ProtocolError(`operation ${code} is unknown to this version of tsrun`);
  }
}

/** Turns one connection's bytes into requests. A size is checked before anything of that size is kept. */
export class RequestDecoder {
  #chunks: Buffer[] = [];
  #buffered = 0;
  #parser = request(true);
  #needed = this.#parser.next().value as number;
  #requestBytes = 0;

  push(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#buffered += chunk.length;
  }

  /** The next whole request, if it has arrived. After a `ProtocolError` the connection is of no further use. */
  next(): TorchRequest | undefined {
    while (this.#buffered >= this.#needed) {
      this.#requestBytes += this.#needed;
      const step = this.#parser.next(this.#take(this.#needed));
      if (step.done) {
        this.#parser = request(false);
        this.#needed = this.#parser.next().value as number;
        this.#requestBytes = 0;
        return step.value;
      }
      this.#needed = step.value;
      if (this.#requestBytes + this.#needed > MAX_MESSAGE_BYTES) {
        throw new ProtocolError(`a request is over the limit of ${MAX_MESSAGE_BYTES} bytes`);
      }
    }
    return undefined;
  }

  #take(length: number): Buffer {
    if (length === 0) return Buffer.alloc(0);
    if (this.#chunks[0]!.length < length) this.#chunks = [Buffer.concat(this.#chunks)];
    const first = this.#chunks[0]!;
    if (first.length === length) this.#chunks.shift();
    else this.#chunks[0] = first.subarray(length);
    this.#buffered -= length;
    return first.subarray(0, length);
  }
}

export function encodeInteger(integer: number | bigint): Buffer {
  const bytes = Buffer.allocUnsafe(8);
  bytes.writeBigInt64LE(BigInt(integer));
  return bytes;
}

/** The value is not copied. */
export function encodeValue(bytes: Buffer): Buffer[] {
  return [encodeInteger(bytes.length), bytes];
}
