// What a script's own bytes say about how it can be run.
import { isUtf8 } from "node:buffer";
import { closeSync, openSync, readSync, statSync } from "node:fs";
import { orNothing } from "../../common/errors.js";
import { decodeSource, encodingOf, hasTroublesomeMark } from "../node-worker/source-text.js";
import { UsageError } from "../options/usage-error.js";

const MAX_SHEBANG_BYTES = 256;
const MAX_CHECKED_BYTES = 2 ** 20;

/** Empty if it is no plain file, or cannot be read. Whatever runs it will say so. */
export function readStart(path: string, limit = MAX_CHECKED_BYTES): Buffer {
  const read = (): Buffer => {
    const [buffer, fd] = [Buffer.alloc(Math.min(limit, statSync(path).size)), openSync(path, "r")];
    try {
      return buffer.subarray(0, readSync(fd, buffer));
    } finally {
      closeSync(fd);
    }
  };
  return orNothing(() => statSync(path).isFile() && read()) || Buffer.alloc(0);
}

/** Node runs such a file all the same, with U+FFFD for each letter that it cannot read. */
export function warnOfCodePage(name: string, source: Buffer): string | undefined {
  if (encodingOf(source) !== "utf-8" || isUtf8(source) || source.length === MAX_CHECKED_BYTES) return undefined;
  const line =
    source
      .toString()
      .split("\n")
      .findIndex((text) => text.includes("\uFFFD")) + 1;
  return `line ${line} of ${name} is not valid UTF-8, so some of its letters are misread; save the file as UTF-8`;
}

/** The words of a `#!` line that a byte-order mark hides from the kernel, and otherwise none. */
export function hiddenInterpreter(name: string, path: string): string[] {
  const start = readStart(path, MAX_SHEBANG_BYTES);
  const [line = "", interpreter = "", argument = ""] =
    /^#![ \t]*(\S+)[ \t]*([^\r\n]*)\r?/.exec(decodeSource(start)) ?? [];
  if (line && encodingOf(start) !== "utf-8")
    throw new UsageError(`cannot run ${name}: it is in UTF-16; save it as UTF-8`);
  // The kernel takes the \r for part of the interpreter's name.
  if (line.endsWith("\r") && (argument === "" || (interpreter.endsWith("/env") && /^\S+$/.test(argument)))) {
    throw new UsageError(`cannot run ${name}: its lines end in \\r\\n, as on Windows; save it with Unix line ends`);
  }
  return hasTroublesomeMark(start) ? [interpreter, argument.trim()].filter(Boolean) : [];
}
