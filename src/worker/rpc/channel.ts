// A message is its length as a 32-bit number, followed by what `v8.serialize` makes of it. That takes data only.
import { deserialize, serialize } from "node:v8";
import { messageOf } from "../../common/errors.js";
import type { Connection } from "../transport/connection.js";

const LENGTH_BYTES = 4;
const MAX_MESSAGE_BYTES = 1 << 30;

/** `what` names the message in the error, if it cannot be sent. */
export function encodeMessage(message: unknown, what: string): Buffer {
  let bytes: Buffer;
  try {
    bytes = serialize(message);
  } catch (error) {
    throw new TypeError(`${what} cannot be sent, since only data travels: ${messageOf(error)}`);
  }
  if (bytes.length <= MAX_MESSAGE_BYTES) return bytes;
  throw new RangeError(`${what} cannot be sent: ${bytes.length} bytes is over the limit of 1 GiB; use several calls`);
}

/** Whole messages over one connection, in both directions. */
export class Channel<Incoming> {
  readonly #connection: Connection;
  readonly #length = Buffer.alloc(LENGTH_BYTES);
  /** The length, or the message that it announced. */
  #reading: Buffer = this.#length;
  #filled = 0;

  constructor(connection: Connection, onMessage: (message: Incoming) => void, onClosed: () => void) {
    this.#connection = connection;
    connection.watch(() => {
      for (let message = this.#read(); message; message = this.#read()) onMessage(deserialize(message));
      if (connection.isClosed) onClosed();
    });
  }

  send(encoded: Buffer): void {
    const length = Buffer.allocUnsafe(LENGTH_BYTES);
    length.writeUInt32BE(encoded.length);
    this.#connection.post(length);
    this.#connection.post(encoded);
  }

  close(): void {
    this.#connection.close();
  }

  #read(): Buffer | undefined {
    for (;;) {
      const whole = this.#reading;
      this.#filled += this.#connection.read(whole.subarray(this.#filled));
      if (this.#filled < whole.length) return undefined;
      this.#filled = 0;
      this.#reading = whole === this.#length ? Buffer.allocUnsafeSlow(whole.readUInt32BE()) : this.#length;
      if (whole !== this.#length) return whole;
    }
  }
}
