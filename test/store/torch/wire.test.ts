import fc from "fast-check";
import { expect, test } from "vitest";
import { MAX_VALUE_BYTES } from "../../../src/store/limits.js";
import { encodeInteger, ProtocolError, RequestDecoder } from "../../../src/store/torch/wire.js";
import { encode, HELLO } from "./support.js";

const bytes = (limits = {}) => fc.uint8Array({ maxLength: 40, ...limits }).map((array) => Buffer.from(array));
const key = bytes().map((buffer) => buffer.toString("latin1"));
const shape = (ops, fields = {}) => fc.record({ op: fc.constantFrom(...ops), ...fields });
const requests = fc.array(
  fc.oneof(
    shape(["numKeys", "listKeys", "cancelWait"]),
    shape(["ping"], { nonce: bytes({ minLength: 4, maxLength: 4 }) }),
    shape(["get", "delete", "queuePop", "queueLength"], { key }),
    shape(["set", "append", "queuePush"], { key, value: bytes() }),
    shape(["compareSet"], { key, expected: bytes(), desired: bytes() }),
    shape(["add", "barrier"], { key, amount: fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n) }),
    shape(["check", "wait", "multiGet"], { keys: fc.array(key) }),
    shape(["multiSet"], { entries: fc.array(fc.tuple(key, bytes())) }),
  ),
);
const chunkSize = fc.integer({ min: 1, max: 200 });

function decode(stream, size = stream.length) {
  const decoder = new RequestDecoder();
  const decoded = [];
  for (let start = 0; start < stream.length; start += size) {
    decoder.push(stream.subarray(start, start + size));
    for (let request = decoder.next(); request; request = decoder.next()) decoded.push(request);
  }
  return decoded;
}

test("requests survive being cut into chunks anywhere", () => {
  const survives = (sent, size) => {
    expect(decode(Buffer.concat([HELLO, ...sent.map(encode)]), size).slice(1)).toEqual(sent);
  };
  fc.assert(fc.property(requests, chunkSize, survives), { seed: 1, numRuns: 200 });
});

test("a damaged stream is refused, or gives just the requests that its bytes spell", () => {
  const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 });
  const outcomes = { refused: 0, decoded: 0 };
  const holds = (sent, changes, noise, size) => {
    const stream = Buffer.concat([HELLO, ...sent.map(encode), noise]);
    for (const [place, byte] of changes) stream[place % stream.length] = byte;
    let spelled: Buffer;
    try {
      spelled = Buffer.concat(decode(stream, size).map(encode));
    } catch (error) {
      outcomes.refused++;
      return error instanceof ProtocolError;
    }
    outcomes.decoded++;
    return spelled.equals(stream.subarray(0, spelled.length));
  };
  fc.assert(fc.property(requests, damage, bytes({ maxLength: 3 }), chunkSize, holds), { seed: 2, numRuns: 2000 });
  expect(Math.min(outcomes.refused, outcomes.decoded)).toBeGreaterThan(50);
});

test.each([
  ["a key", [Buffer.of(3), encodeInteger(1025)], /length of a key is 1025/],
  ["a value", [encode({ op: "set", key: "k" }), encodeInteger(MAX_VALUE_BYTES + 1)], /size of a value/],
  ["a list", [Buffer.of(6), encodeInteger(-1)], /number of keys is 18446744073709551615/],
  ["an operation", [Buffer.of(19)], /operation 19 is unknown/],
])("%s beyond the limit is refused before its bytes arrive", (_, parts, error) => {
  expect(() => decode(Buffer.concat([HELLO, ...parts]))).toThrow(error);
});

test("a request of many values has a limit of its own", () => {
  const entries = Array(8).fill(["k", Buffer.alloc(MAX_VALUE_BYTES)]);
  expect(() => decode(Buffer.concat([HELLO, encode({ op: "multiSet", entries })]))).toThrow(/request is over/);
});

test("a connection must begin as PyTorch's does", () => {
  expect(() => decode(Buffer.from("GET / HTTP/1.1\r\n"))).toThrow(/not a TCPStore/);
  expect(() => decode(encode({ op: "numKeys" }))).toThrow(/not a TCPStore/);
});
