// What the examples share: reading flags, and telling the user of a mistake.
import type { DeviceChoice } from "@tsrun/elastic/train";

/**
 * From here on, an error that nothing catches is printed as one line, with no stack trace: a missing file or a damaged
 * checkpoint is no bug in the script. DEBUG=1 brings the stack back.
 */
export function printErrorsAsOneLine(): void {
  if (process.env.DEBUG) return;
  Error.stackTraceLimit = 0;
  process.on("uncaughtException", (error) => {
    console.error(`error: ${error instanceof Error ? error.message : error}`);
    process.exit(1);
  });
}

/** Gives what `parse` returns. With --help it prints `usage` and exits, and if `parse` throws it prints why. */
export function parseOrExit<Flags>(usage: string, parse: () => Flags): Flags {
  if (process.argv.includes("--help") || process.argv.includes("-h")) {
    console.log(usage);
    process.exit(0);
  }
  try {
    return parse();
  } catch (error) {
    console.error(`error: ${(error as Error).message.replaceAll("\n", " ")} (--help lists the options)`);
    process.exit(2);
  }
}

export function deviceChoice(text: string): DeviceChoice {
  return oneOf("--device", text, ["auto", "cpu", "webgpu", "cuda"]);
}

export function oneOf<const Choice extends string>(flag: string, text: string, choices: Choice[]): Choice {
  if (choices.includes(text as Choice)) return text as Choice;
  throw new Error(`${flag} must be one of ${choices.join(", ")}, but is "${text}"`);
}

export function wholeNumber(flag: string, text: string, min: number): number {
  if (/^\d+$/.test(text) && Number(text) >= min) return Number(text);
  throw new Error(`${flag} must be a whole number of at least ${min}, but is "${text}"`);
}
