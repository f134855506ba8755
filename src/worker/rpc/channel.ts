// A message is its length and its call's number, followed by what `v8.serialize` makes of it. That takes data only.
import { deserialize, serialize } from "node:v8";
import { messageOf } from "../../common/errors.js";
import type { Connection } from "../transport/connection.js";

const [LENGTH_BYTES, ID_BYTES] = [4, 6];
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

/** V8 writes a few things that it cannot read back, such as a WebAssembly module or a very deep list. */
export function decodeMessage<Message>(bytes: Buffer, what: string): Message {
  try {
    return deserialize(bytes);
  } catch (error) {
    throw new TypeError(`${what} cannot be read: ${messageOf(error)}`);
  }
}

/** Whole messages over one connection, in both directions. */
export class Channel {
  readonly #connection: Connection;
  readonly #header = Buffer.alloc(LENGTH_BYTES + ID_BYTES);
  /** The header, or the message that it announced. */
  #reading: Buffer = this.#header;
  #filled = 0;

  constructor(connection: Connection, onMessage: (id: number, message: Buffer) => void, onClosed: () => void) {
    this.#connection = connection;
    connection.watch(() => {
      for (let message = this.#read(); message; message = this.#read()) {
        onMessage(this.#header.readUIntBE(LENGTH_BYTES, ID_BYTES), message);
      }
      if (connection.isClosed) onClosed();
    });
  }

  send(id: number, message: Buffer): void {
    const header = Buffer.allocUnsafe(this.#header.length);
    header.writeUInt32BE(message.length);
    header.writeUIntBE(id, LENGTH_BYTES, ID_BYTES);
    this.#connection.post(header);
    this.#connection.post(message);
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
      this.#reading = whole === this.#header ? Buffer.allocUnsafeSlow(whole.readUInt32BE()) : this.#header;
      if (whole !== this.#header) return whole;
    }
  }
}
