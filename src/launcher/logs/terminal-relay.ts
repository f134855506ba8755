import type { ConsoleSink } from "./console-sink.js";
import { type ByteString, Tail } from "./line-splitter.js";
import { type Obstacle, PROMPT_DELAY_MS, type Relay } from "./output-relay.js";

/** A progress bar moves the cursor, draws and moves back in several writes, which must stay together. */
const BURST_MS = 5;
const MAX_BURST_BYTES = 64 * 1024;
const [HIDE_CURSOR, SHOW_CURSOR] = ["\x1b[?25l", "\x1b[?25h"];

/** Passes on what a worker draws on its terminal, escape sequences and all. */
export class TerminalRelay implements Relay {
  readonly #tail = new Tail();
  #pending: ByteString = "";
  #timer: NodeJS.Timeout | undefined;
  #hidCursor = false;

  constructor(private readonly sink: ConsoleSink) {}

  get tail(): string {
    return this.#tail.text("");
  }

  get obstacle(): Obstacle | undefined {
    return this.sink.isFull ? this.sink : undefined;
  }

  write(chunk: Buffer): void {
    const text = chunk.toString("latin1");
    this.#tail.add(text);
    this.#hidCursor ||= text.includes(HIDE_CURSOR);
    this.#pending += text;
    if (this.#pending.length > MAX_BURST_BYTES) this.#endBurst();
    else this.#timer ??= setTimeout(() => this.#endBurst(), BURST_MS);
  }

  close(): void {
    if (this.#hidCursor) this.#pending += SHOW_CURSOR;
    this.#show(this.#pending.length);
    this.sink.endLine(this);
  }

  /** Python writes a line and its end separately, so plain text that is unfinished waits a little for the rest. */
  #endBurst(): void {
    const lineStart = this.#pending.lastIndexOf("\n") + 1;
    const rest = this.#pending.slice(lineStart);
    const isEcho = lineStart === 0 && this.sink.isOnLineOf(this);
    const isDrawing = rest.includes("\r") || rest.includes("\x1b");
    const waits = rest !== "" && !isEcho && !isDrawing && rest.length <= MAX_BURST_BYTES;
    this.#show(waits ? lineStart : this.#pending.length);
    if (waits) this.#waitForRest();
  }

  #waitForRest(): void {
    // If the agent was slow, the rest may be waiting in the terminal, which is read before immediates run.
    const timer = setTimeout(() => setImmediate(() => this.#timer === timer && this.#endWait()), PROMPT_DELAY_MS);
    this.#timer = timer;
  }

  #endWait(): void {
    if (this.#pending.includes("\n")) this.#endBurst();
    // While the console is behind, the worker is not being read, so its silence says nothing.
    else if (this.sink.isFull) this.#waitForRest();
    else this.#show(this.#pending.length);
  }

  #show(length: number): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (length > 0) this.sink.draw(this, this.#pending.slice(0, length));
    this.#pending = this.#pending.slice(length);
  }
}
