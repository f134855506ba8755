import { didYouMean } from "../../common/suggest.js";
import { UsageError } from "../options/usage-error.js";
import { FLAGS, type Flag } from "./flags.js";

export interface SplitArguments {
  /** By flag name. A switch has the value `true`. */
  flags: Map<string, string>;
  script: string | undefined;
  scriptArgs: string[];
}

/** Reads flags up to the script's name and not a word further, so nothing meant for the script is ever interpreted. */
export function splitArguments(argv: readonly string[]): SplitArguments {
  const flags = new Map<string, string>();
  let next = 0;
  while (next < argv.length && /^-./s.test(argv[next]!)) {
    const word = argv[next++]!;
    if (word === "--") break;
    const [flag, attached] = word.startsWith("--") ? readLong(word) : readShort(word);
    if (attached !== undefined || flag.value === undefined) {
      flags.set(flag.name, attached ?? "true");
      continue;
    }
    const value = argv[next++];
    if (value === undefined || (flag.dashed ? /^--/ : /^--?[a-z]/i).test(value)) {
      throw new UsageError(`--${flag.name} needs a value: --${flag.name} ${flag.value}`);
    }
    flags.set(flag.name, value);
  }
  return { flags, script: argv[next], scriptArgs: argv.slice(next + 1) };
}

function readLong(word: string): [Flag, string | undefined] {
  const equals = word.indexOf("=");
  const typed = word.slice(2, equals < 0 ? undefined : equals);
  const name = typed.replaceAll("_", "-");
  const exact = FLAGS.filter((flag) => flag.name === name);
  const [flag, ...others] = exact.length > 0 ? exact : FLAGS.filter((known) => known.name.startsWith(name));
  if (flag === undefined) throw unknownFlag(`--${typed}`, name);
  if (others.length > 0) {
    throw new UsageError(`--${typed} could be ${[flag, ...others].map((match) => `--${match.name}`).join(" or ")}`);
  }
  return [flag, equals < 0 ? undefined : word.slice(equals + 1)];
}

function readShort(word: string): [Flag, string | undefined] {
  const flag = FLAGS.find((known) => known.short === word[1]);
  const attached = word.slice(2).replace(/^=/, "");
  const fits = attached === "" || (flag?.value !== undefined && /^\d/.test(attached));
  if (flag === undefined || !fits) throw unknownFlag(word, word.slice(1).split("=")[0]!);
  return [flag, attached || undefined];
}

function unknownFlag(typed: string, name: string): UsageError {
  if (name === "use-env") return new UsageError(`${typed} is not needed: workers always get LOCAL_RANK; leave it out`);
  const names = FLAGS.map((flag) => flag.name);
  const advice = didYouMean(name, names, "--") || "; the script's own flags go after its name (see tsrun --help)";
  return new UsageError(`unknown flag ${typed}${advice}`);
}
