// A frame is a 4-byte big-endian header length, a JSON header, then the raw values whose sizes the header lists.

import * as z from "zod/mini";
import { messageOf } from "../common/errors.js";
import { validate, validateJson } from "../common/validate.js";
import { StoreError } from "./errors.js";
import { MAX_KEY_LENGTH, MAX_KEYS_PER_CALL, MAX_MESSAGE_BYTES, MAX_VALUE_BYTES } from "./limits.js";

const natural = z.int().check(z.minimum(0));
const key = z.string().check(z.maxLength(MAX_KEY_LENGTH));
const keys = z.array(key).check(z.maxLength(MAX_KEYS_PER_CALL));
const timeoutMs = z.number().check(z.minimum(0));

const call = z.discriminatedUnion("op", [
  z.object({ op: z.enum(["set", "check"]), keys }),
  z.object({ op: z.enum(["get", "wait"]), keys, timeoutMs }),
  z.object({ op: z.enum(["compareSet", "append", "delete", "queuePush", "queueRestore", "queueLength"]), key }),
  z.object({ op: z.literal("add"), key, amount: z.string().check(z.regex(/^-?\d{1,19}$/)) }),
  z.object({ op: z.literal("queuePop"), key, block: z.boolean(), timeoutMs }),
  z.object({ op: z.literal("barrier"), key, count: z.int().check(z.minimum(1)), timeoutMs }),
  z.object({ op: z.literal("listKeys"), prefix: key }),
  z.object({ op: z.literal("numKeys") }),
  z.object({ op: z.literal("cancel"), target: natural }),
]);
export type Command = z.infer<typeof call>;

const sizes = z.array(natural).check(z.maxLength(MAX_KEYS_PER_CALL));
const requestHeader = z.object({ id: natural, call, sizes });

const result = z.union([z.boolean(), z.number(), z.string(), z.array(z.string())]);
const replyHeader = z.object({
  id: natural,
  result: z.optional(result),
  error: z.optional(z.object({ kind: z.enum(["refused", "timeout", "empty"]), message: z.string() })),
  sizes,
});

type WithValues<Header> = Omit<Header, "sizes"> & { values: Buffer[] };
export type Request = WithValues<z.infer<typeof requestHeader>>;
export type Reply = WithValues<z.infer<typeof replyHeader>>;

const LENGTH_BYTES = 4;

/** The parts of a frame, in order. Values are not copied. */
export function encodeFrame({ values, ...header }: Request | Reply): Buffer[] {
  const json = Buffer.from(JSON.stringify({ ...header, sizes: values.map((value) => value.length) }));
  const length = Buffer.allocUnsafe(LENGTH_BYTES);
  length.writeUInt32BE(json.length);
  const parts = [Buffer.concat([length, json]), ...values];
  const total = parts.reduce((sum, part) => sum + part.length, 0);
  if (total > MAX_MESSAGE_BYTES) {
    throw new StoreError(`a message of ${total} bytes exceeds the limit of ${MAX_MESSAGE_BYTES}; use several calls`);
  }
  return parts;
}

function decodeFrame<Header extends { sizes: number[] }>(
  schema: z.ZodMiniType<Header>,
  frame: Buffer,
  what: string,
): WithValues<Header> {
  let offset = LENGTH_BYTES + (frame.length < LENGTH_BYTES ? 0 : frame.readUInt32BE());
  if (offset > frame.length) throw new Error(`malformed ${what}: the frame is shorter than its header`);
  const { sizes, ...header } = validateJson(schema, frame.toString("utf8", LENGTH_BYTES, offset), what);
  const values = sizes.map((size) => {
    offset += size;
    return frame.subarray(offset - size, offset);
  });
  if (offset !== frame.length) {
    throw new Error(`malformed ${what}: the header describes ${offset} bytes, but the frame has ${frame.length}`);
  }
  return { ...header, values };
}

function valuesTakenBy(request: Command): number {
  if (request.op === "set") return request.keys.length;
  if (request.op === "compareSet") return 2;
  return ["append", "queuePush", "queueRestore"].includes(request.op) ? 1 : 0;
}

export function checkValueSize(size: number, key: string): void {
  if (size <= MAX_VALUE_BYTES) return;
  throw new StoreError(`the value for ${JSON.stringify(key)} is too large: ${size} bytes, and the limit is 8 MiB`);
}

function checkValues({ call, values }: Pick<Request, "call" | "values">): void {
  const expected = valuesTakenBy(call);
  if (values.length !== expected) {
    throw new Error(`malformed store request: ${call.op} needs ${expected} values, but has ${values.length}`);
  }
  values.forEach((value, index) => {
    checkValueSize(value.length, "keys" in call ? call.keys[index]! : "key" in call ? call.key : "");
  });
}

function checkLimits(command: Command): void {
  const named = "keys" in command ? command.keys : "key" in command ? [command.key] : [];
  if (named.length > MAX_KEYS_PER_CALL) {
    throw new StoreError(`a call names ${named.length} keys, and the limit is ${MAX_KEYS_PER_CALL}; use several calls`);
  }
  const long = named.find(({ length }) => length > MAX_KEY_LENGTH);
  if (long === undefined) return;
  const which = `the key ${JSON.stringify(long.slice(0, 60))}… has ${long.length} characters with its prefix`;
  throw new StoreError(`${which}, and the limit is ${MAX_KEY_LENGTH}`);
}

/** Applies the server's checks first, so that a bad argument fails one call and not the connection. */
export function encodeRequest(request: Request): Buffer {
  checkLimits(request.call);
  try {
    validate(call, request.call, "store request");
  } catch (error) {
    throw new StoreError(messageOf(error));
  }
  checkValues(request);
  return Buffer.concat(encodeFrame(request));
}

export function decodeRequest(frame: Buffer): Request {
  const request = decodeFrame(requestHeader, frame, "store request");
  checkValues(request);
  return request;
}

export function decodeReply(frame: Buffer): Reply {
  return decodeFrame(replyHeader, frame, "store reply");
}
