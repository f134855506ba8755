// A process that is out of file descriptors fails at whatever it opens next, which is seldom what is at fault.
import { codeOf, messageOf } from "./errors.js";

const OUT_OF_DESCRIPTORS = "has run out of file descriptors (too many open files)";

export function isOutOfDescriptors(error: unknown): boolean {
  return codeOf(error) === "EMFILE" || codeOf(error) === "ENFILE";
}

/** An error that names the cause and the remedy if `error` means that `who` is out of descriptors, or else `error`. */
export function explainIfOutOfDescriptors(error: unknown, who: string): unknown {
  if (!isOutOfDescriptors(error) || messageOf(error).includes(OUT_OF_DESCRIPTORS)) return error;
  const code = codeOf(error);
  const remedy =
    code === "EMFILE"
      ? "close some, or raise the limit with ulimit -n"
      : "the whole system is at its limit, fs.file-max";
  return Object.assign(new Error(`${who} ${OUT_OF_DESCRIPTORS}; ${remedy}`, { cause: error }), { code });
}

export function throwIfOutOfDescriptors(error: unknown, who: string): void {
  if (isOutOfDescriptors(error)) throw explainIfOutOfDescriptors(error, who);
}
