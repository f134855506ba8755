import { readSync } from "node:fs";
import { Socket, type SocketConstructorOpts } from "node:net";
import type { Readable } from "node:stream";
import { ReadStream } from "node:tty";
import { orNothing } from "../../common/errors.js";
import type { Relay } from "../logs/output-relay.js";
import { Terminal } from "./terminals.js";

/** A pipe's descriptor, a pseudo-terminal, or a stream where neither could be made. */
export type OutputSource = number | Terminal | Readable;

/** Reads are handled one at a time, so all sources can share it. */
const readBuffer = Buffer.allocUnsafeSlow(64 * 1024);
/** The most that a pipe can hold. */
const PIPE_BYTES = 2 ** 20;
const HELD_OUTPUT_MS = 250;

/** Feeds a worker's stream to its relay, and makes the worker wait whenever the console or the log disk is behind. */
export class OutputReader {
  readonly closed: Promise<unknown>;
  readonly #stream: Readable;
  #allowance = 0;
  #holding: NodeJS.Timeout | undefined;

  constructor(
    private readonly source: OutputSource,
    private readonly relay: Relay,
    private readonly onOutput: () => void,
  ) {
    const onread = { buffer: readBuffer, callback: (length: number) => this.#take(readBuffer.subarray(0, length)) };
    if (typeof source === "number") {
      this.#stream = new Socket({ fd: source, writable: false, onread } as SocketConstructorOpts);
    } else if (source instanceof Terminal) {
      this.#stream = new ReadStream(source.readFd, { onread } as SocketConstructorOpts);
    } else {
      this.#stream = source.on("data", (chunk) => this.#take(chunk));
    }
    this.#stream.resume();
    this.closed = new Promise((done) => this.#stream.on("close", done).on("error", () => {}));
  }

  /** The worker has gone: takes what it left, even if the console is behind. */
  finish(): void {
    this.#allowance = PIPE_BYTES;
    this.#resume();
    const { source } = this;
    if (!(source instanceof Terminal) || this.#stream.destroyed) return;
    // A terminal never ends, so it is read until it is empty.
    while (this.#allowance > 0) {
      const length = orNothing(() => readSync(source.readFd, readBuffer));
      if (!length) break;
      this.#take(readBuffer.subarray(0, length));
    }
    this.destroy();
  }

  destroy(): void {
    clearInterval(this.#holding);
    this.#stream.destroy();
  }

  #take(chunk: Buffer): void {
    this.onOutput();
    this.#allowance -= chunk.length;
    this.relay.write(chunk);
    const obstacle = this.#allowance > 0 ? undefined : this.relay.obstacle;
    if (obstacle === undefined || this.#holding) return;
    this.#stream.pause();
    // A worker that we hold back has not hung.
    this.#holding = setInterval(this.onOutput, HELD_OUTPUT_MS).unref();
    obstacle.onceDrained(() => this.#resume());
  }

  #resume(): void {
    clearInterval(this.#holding);
    this.#holding = undefined;
    if (!this.#stream.destroyed) this.#stream.resume();
  }
}
