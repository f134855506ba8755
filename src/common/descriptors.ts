// A process that is out of file descriptors fails at whatever it opens next, which is seldom what is at fault.
import { codeOf } from "./errors.js";

export function isOutOfDescriptors(error: unknown): boolean {
  return codeOf(error) === "EMFILE" || codeOf(error) === "ENFILE";
}

/** Throws an error that names the cause and the remedy, if `error` means that `who` is out of descriptors. */
export function throwIfOutOfDescriptors(error: unknown, who: string): void {
  if (!isOutOfDescriptors(error)) return;
  const remedy =
    codeOf(error) === "EMFILE"
      ? "close some, or raise the limit with ulimit -n"
      : "the whole system is at its limit, fs.file-max";
  const message = `${who} has run out of file descriptors (too many open files); ${remedy}`;
  throw Object.assign(new Error(message, { cause: error }), { code: codeOf(error) });
}
