import { createWriteStream, fstatSync } from "node:fs";
import { Socket } from "node:net";
import type { Writable } from "node:stream";
import { stripVTControlCharacters } from "node:util";
import { within } from "../../common/deadline.js";
import { type ByteString, toByteString } from "./line-splitter.js";

const ERASE_LINE = "\r\x1b[K";
// biome-ignore lint/suspicious/noControlCharactersInRegex: it matches the escape sequence that moves the cursor up
const MOVES_BACK = /\r|\x1b\[\d*[AF]/;
const FLUSH_MS = 1000;

export interface TerminalSize {
  rows: number;
  columns: number;
}

/** The unfinished line on which the cursor stands. */
interface OpenLine {
  writer: object;
  text: ByteString;
  /** Its writer will show it again, so it can be erased to make room. */
  isRedrawn: boolean;
}

/** A console stream that many writers share. No writer's text ever lands on a line that another has begun. */
export class ConsoleSink {
  readonly isTerminal: boolean;
  readonly #stream: Writable;
  readonly #original: Writable & Partial<TerminalSize> & { isTTY?: boolean };
  readonly #resizeListeners = new Set<() => void>();
  #open: OpenLine | undefined;
  #waiting: (() => void)[] = [];
  #broken = false;

  constructor(stream: Writable) {
    this.#original = stream;
    this.#stream = withoutBlocking(stream);
    this.isTerminal = this.#original.isTTY === true;
    this.#broken = this.#stream.errored instanceof Error;
    this.#allowListeners(1);
    this.#stream.on("drain", this.#release).on("error", this.#break);
    if (this.isTerminal) stream.on("resize", this.#announceResize);
  }

  get size(): TerminalSize {
    const { rows = 0, columns = 0 } = this.#original;
    return { rows, columns };
  }

  /** Returns a function that removes the listener. */
  onResize(listener: () => void): () => void {
    this.#resizeListeners.add(listener);
    return () => this.#resizeListeners.delete(listener);
  }

  /** Whether the reader is behind, so that writers should wait. */
  get isFull(): boolean {
    return !this.#broken && this.#stream.writableNeedDrain;
  }

  onceDrained(resume: () => void): void {
    this.#waiting.push(resume);
  }

  /** `text` is whole lines, or else the writer's unfinished line, which replaces the one that it showed before. */
  write(writer: object, text: ByteString): void {
    const open = this.#open;
    this.#open = text.endsWith("\n") ? undefined : { writer, text, isRedrawn: this.isTerminal };
    if (open === undefined) this.#send(text);
    else if (open.writer === writer && text.startsWith(open.text)) this.#send(text.slice(open.text.length));
    else if (open.isRedrawn) this.#send(ERASE_LINE + text);
    else this.#send((open.writer === writer ? "\r" : "\n") + text);
  }

  /** `text` is for a terminal, and is passed on as it is. Only a change of writer may put something before it. */
  draw(writer: object, text: ByteString): void {
    const open = this.#open;
    if (open === undefined || open.writer === writer) this.#send(text);
    else if (!open.isRedrawn) this.#send(`\n${text}`);
    // The ranks' bars share one cursor, and each finds its own row from there.
    else this.#send(/^[\r\n]/.test(text) ? text : ERASE_LINE + text);

    const lineStart = text.lastIndexOf("\n") + 1;
    const line = text.slice(lineStart);
    const goesOn = lineStart === 0 && open?.writer === writer;
    const isRedrawn = MOVES_BACK.test(line) || (goesOn && open.isRedrawn);
    const isOpen = goesOn || stripVTControlCharacters(line).replaceAll("\r", "") !== "";
    this.#open = isOpen ? { writer, text: "", isRedrawn } : undefined;
  }

  isOnLineOf(writer: object): boolean {
    return this.#open?.writer === writer;
  }

  endLine(writer: object): void {
    if (this.isOnLineOf(writer)) this.draw(writer, "\n");
  }

  /** Waits a moment for what is being written on our own thread, so that the program's later output follows it. */
  async flush(): Promise<void> {
    if (this.#stream === this.#original || this.#broken) return;
    const written = new Promise((done) => this.#stream.write("", done));
    await within(written, "the console", { timeoutMs: FLUSH_MS }).catch(() => {});
  }

  say(message: string): void {
    this.write(this, toByteString(`${message}\n`));
  }

  close(): void {
    const stream = this.#stream;
    stream.off("drain", this.#release);
    if (this.isTerminal) this.#original.off("resize", this.#announceResize);
    const detach = (): void => {
      stream.off("error", this.#break);
      this.#allowListeners(-1);
    };
    // A write that is still under way may yet fail.
    if (this.#broken || !stream.writable || (stream.writableLength === 0 && !stream.errored)) detach();
    else stream.write("", () => setImmediate(detach));
  }

  /** Many launches may share one stream, and each takes its listeners away again. */
  #allowListeners(more: number): void {
    for (const stream of new Set([this.#stream, this.#original])) {
      const limit = stream.getMaxListeners();
      if (limit > 0 && limit + more > 0) stream.setMaxListeners(limit + more);
    }
  }

  readonly #announceResize = (): void => {
    for (const listener of this.#resizeListeners) listener();
  };

  #send(text: ByteString): void {
    if (!this.#broken && text !== "") this.#stream.write(text, "latin1");
  }

  readonly #release = (): void => {
    for (const resume of this.#waiting.splice(0)) resume();
  };

  /** Nobody reads any more, as after `| head` or a hang-up. That is no reason to lose the job. */
  readonly #break = (): void => {
    this.#broken = true;
    this.#release();
  };
}

const threadedStreams = new WeakMap<Writable, Writable>();

/**
 * Node writes its own stdout and stderr synchronously if they lead to a terminal or a file, so Ctrl-S or a blocked disk
 * would stop the agent's heartbeats. Those are written from an I/O thread instead.
 */
function withoutBlocking(stream: Writable): Writable {
  const { fd, isTTY } = stream as { fd?: number; isTTY?: boolean };
  const isStandard = (stream === process.stdout || stream === process.stderr) && !Object.hasOwn(stream, "write");
  if (!isStandard || fd === undefined || (stream instanceof Socket && !isTTY)) return stream;
  if (!threadedStreams.has(stream)) {
    threadedStreams.set(
      stream,
      createWriteStream("", { fd, autoClose: false }).on("error", () => {}),
    );
  }
  return threadedStreams.get(stream)!;
}

export const STREAMS = ["stdout", "stderr"] as const;
export type StreamName = (typeof STREAMS)[number];
export type Consoles = Record<StreamName, ConsoleSink>;

/** Streams that lead to one place, as on a terminal or after `2>&1`, share a sink, or their lines could mix there. */
export function openConsoles(stdout: Writable, stderr: Writable): Consoles {
  const sink = new ConsoleSink(stdout);
  return { stdout: sink, stderr: destinationOf(stdout) === destinationOf(stderr) ? sink : new ConsoleSink(stderr) };
}

function destinationOf(stream: Writable): unknown {
  const { fd } = stream as { fd?: unknown };
  if (typeof fd !== "number") return stream;
  const { dev, ino } = fstatSync(fd);
  return ino === 0 ? stream : `${dev}:${ino}`;
}
