// TensorBoard's event files: protocol buffers of type tensorflow.Event, each framed as a TFRecord.

const WIRE = { varint: 0, double: 1, bytes: 2, float: 5 };
const EVENT = { wallTime: 1, step: 2, fileVersion: 3, summary: 5 };
const SUMMARY = { value: 1 };
const VALUE = { tag: 1, simpleValue: 2 };

/** CRC-32C, the Castagnoli polynomial, which Node's zlib does not offer. */
const CRC_TABLE = Uint32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  return crc;
});

function maskedCrc(bytes: Buffer): Buffer {
  const crc = ~bytes.reduce((sum, byte) => CRC_TABLE[(sum ^ byte) & 0xff]! ^ (sum >>> 8), -1);
  const masked = Buffer.alloc(4);
  masked.writeUInt32LE((((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0);
  return masked;
}

function varint(value: number): Buffer {
  const bytes: number[] = [];
  let rest = value;
  for (; rest >= 128; rest = Math.floor(rest / 128)) bytes.push((rest % 128) + 128);
  return Buffer.from([...bytes, rest]);
}

function field(number: number, wire: keyof typeof WIRE, ...parts: Buffer[]): Buffer {
  const body = Buffer.concat(parts);
  return Buffer.concat([varint(number * 8 + WIRE[wire]), ...(wire === "bytes" ? [varint(body.length)] : []), body]);
}

function eventRecord(timeMs: number, ...fields: Buffer[]): Buffer {
  const wallTime = Buffer.alloc(8);
  wallTime.writeDoubleLE(timeMs / 1000);
  const event = Buffer.concat([field(EVENT.wallTime, "double", wallTime), ...fields]);
  const length = Buffer.alloc(8);
  length.writeUInt32LE(event.length);
  return Buffer.concat([length, maskedCrc(length), event, maskedCrc(event)]);
}

/** The first record of a file. */
export function encodeFileVersion(timeMs: number): Buffer {
  return eventRecord(timeMs, field(EVENT.fileVersion, "bytes", Buffer.from("brain.Event:2")));
}

/** `step` is a whole number that is not negative. */
export function encodeScalars(timeMs: number, step: number, scalars: readonly (readonly [string, number])[]): Buffer {
  const values = scalars.map(([name, value]) => {
    const float = Buffer.alloc(4);
    float.writeFloatLE(value);
    const tag = field(VALUE.tag, "bytes", Buffer.from(name));
    return field(SUMMARY.value, "bytes", tag, field(VALUE.simpleValue, "float", float));
  });
  return eventRecord(timeMs, field(EVENT.step, "varint", varint(step)), field(EVENT.summary, "bytes", ...values));
}
