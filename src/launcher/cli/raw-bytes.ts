// Node reads arguments and variables as UTF-8, and turns any other byte into U+FFFD. A worker would get that instead.
import { isUtf8 } from "node:buffer";
import { readFileSync } from "node:fs";
import { orNothing } from "../../common/errors.js";
import { UsageError } from "../options/usage-error.js";

function rawEntries(file: "cmdline" | "environ"): string[] | undefined {
  return orNothing(() => readFileSync(`/proc/self/${file}`, "latin1").split("\0").slice(0, -1));
}

const isChanged = (raw: string): boolean => !isUtf8(Buffer.from(raw, "latin1"));

export function refuseChangedArguments(argv: readonly string[]): void {
  const suspect = argv.find((word) => word.includes("\uFFFD"));
  if (suspect === undefined) return;
  // Only /proc can tell such a byte from a U+FFFD that was really there.
  const raw = rawEntries("cmdline");
  const changed = raw ? raw.slice(-argv.length).find(isChanged) : suspect;
  if (changed === undefined) return;
  const shown = changed.replace(/[\x80-\xff]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16)}`);
  throw new UsageError(
    `the argument "${shown}" is not valid UTF-8, so it cannot be passed on unchanged; rename the file, or convert the text`,
  );
}

/** These only warn: a stray variable, which the script may never read, should not stop a job. */
export function noticesOfChangedVariables(): string[] {
  return (rawEntries("environ") ?? [])
    .filter(isChanged)
    .map((entry) => `the variable ${entry.split("=")[0]} is not valid UTF-8, so the workers do not get it unchanged`);
}
