import { stripVTControlCharacters } from "node:util";

/** Bytes held one to a character (latin1), so that any encoding, or none, passes through unchanged. */
export type ByteString = string;

export const toByteString = (text: string): ByteString => Buffer.from(text).toString("latin1");
export const fromByteString = (bytes: ByteString): string => Buffer.from(bytes, "latin1").toString();

/** A line is held back until it ends, but no longer than this: a longer one is broken. */
export const MAX_LINE_BYTES = 2 ** 20;

/** A longer state is no progress bar, and showing it again at every chunk would take quadratic time. */
const MAX_FRAME_BYTES = 16 * 1024;
const TAIL_BYTES = 64 * 1024;

export interface Split {
  /** Whole lines, each ending in `\n`. */
  lines: ByteString;
  /** The latest state of a progress bar that redraws itself with `\r`, if this chunk changed it. */
  frame?: ByteString;
}

/** Cuts one stream into whole lines. Of the states that a line goes through by `\r`, it keeps the last. */
export class LineSplitter {
  /** The line so far. It holds at most one `\r`, which follows the previous state of a progress bar. */
  #pending: ByteString = "";
  /** Kept apart from the line, since searching a long one at every chunk would take quadratic time. */
  #isBar = false;

  /** What the unfinished line would look like on a terminal. */
  get unfinished(): ByteString {
    return lastFrame(this.#pending);
  }

  push(chunk: ByteString): Split {
    const end = chunk.lastIndexOf("\n") + 1;
    let lines = end === 0 ? "" : this.#pending + chunk.slice(0, end);
    this.#pending = end === 0 ? this.#pending + chunk : chunk.slice(end);
    if (lines.includes("\r")) lines = lines.split("\n").map(lastFrame).join("\n");

    this.#isBar = (this.#isBar && end === 0) || chunk.includes("\r", end);
    const cut = this.#isBar ? this.#pending.lastIndexOf("\r") : -1;
    if (cut >= 0) this.#pending = lastFrame(this.#pending.slice(0, cut)) + this.#pending.slice(cut);
    if (cut >= 0 && this.unfinished.length > MAX_FRAME_BYTES) [this.#pending, this.#isBar] = [this.unfinished, false];
    if (this.#pending.length > MAX_LINE_BYTES) return { lines: lines + this.end() };
    return { lines, frame: (this.#isBar && this.unfinished) || undefined };
  }

  /** Ends the unfinished line, if there is one. */
  end(): ByteString {
    const line = this.unfinished;
    this.#pending = "";
    this.#isBar = false;
    return line && `${line}\n`;
  }
}

function lastFrame(line: ByteString): ByteString {
  return line.includes("\r") ? (line.split("\r").findLast(Boolean) ?? "") : line;
}

/** The end of a stream, for the summary of a failure. */
export class Tail {
  #bytes: ByteString = "";

  add(bytes: ByteString): void {
    this.#bytes += bytes;
    if (this.#bytes.length > 2 * TAIL_BYTES) this.#bytes = this.#bytes.slice(-TAIL_BYTES);
  }

  /** As it would read on a terminal, without colours, if `unfinished` followed. */
  text(unfinished: ByteString): string {
    const text = stripVTControlCharacters(fromByteString((this.#bytes + unfinished).slice(-TAIL_BYTES)));
    return text.split("\n").map(lastFrame).join("\n");
  }
}
