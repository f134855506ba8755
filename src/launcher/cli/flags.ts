// The table of options as yargs sees it.
import yargs, { type Argv } from "yargs";
import { didYouMean } from "../../common/wording.js";
import { COMMAND_OPTIONS, GROUPS, LAUNCH_OPTIONS, type Row } from "../options/table.js";
import { UsageError } from "../options/usage-error.js";

export interface Flag extends Row {
  /** As in `nprocPerNode`. */
  key: string;
  /** As in `nproc-per-node`. */
  name: string;
}

export const FLAGS: Flag[] = Object.entries<Row>({ ...LAUNCH_OPTIONS, ...COMMAND_OPTIONS })
  .filter(([, row]) => row.group !== undefined)
  .map(([key, row]) => ({ ...row, key, name: key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`) }));

export interface Arguments {
  /** By flag name. A switch has the value `true`. */
  flags: Map<string, string>;
  script: string | undefined;
  scriptArgs: string[];
}

/** Takes the place of a flag that we do not have. It is no option to yargs, which therefore stops there. */
const UNKNOWN = "\0";

const newParser = (): Argv => yargs([]).scriptName("tsrun").locale("en").help(false).version(false);

/** Reads flags up to the script's name and not a word further, so nothing meant for the script is ever interpreted. */
export function readArguments(argv: readonly string[]): Arguments {
  const words = spellOut(argv);
  const parsed = newParser()
    .parserConfiguration({
      "halt-at-non-option": true,
      "populate--": true,
      "nargs-eats-options": true,
      "duplicate-arguments-array": false,
      "boolean-negation": false,
      "camel-case-expansion": false,
    })
    .options(Object.fromEntries(FLAGS.map(({ name }) => [name, { type: "string", nargs: 1 } as const])))
    // Its one complaint, a missing value, is made below in better words.
    .fail(() => {})
    .parseSync(words);
  const scriptAt = argv.length - ((parsed["--"] as unknown[] | undefined)?.length ?? 0);

  for (const [index, word] of words.slice(0, scriptAt).entries()) {
    const flag = FLAGS.find(({ name }) => word === `--${name}`);
    const value = words[index + 1];
    if (flag && (value === undefined || (flag.mayBeDashed ? /^--/ : /^--?[a-z]/i).test(value))) {
      throw new UsageError(`--${flag.name} needs a value: --${flag.name} ${flag.value}`);
    }
  }
  if (words[scriptAt] === UNKNOWN && words[scriptAt - 1] !== "--") throw unknownFlag(argv[scriptAt]!);
  const given = FLAGS.filter(({ name }) => parsed[name] !== undefined);
  return {
    flags: new Map(given.map(({ name }) => [name, String(parsed[name])])),
    script: argv[scriptAt],
    scriptArgs: argv.slice(scriptAt + 1),
  };
}

/**
 * Writes each flag out in full, because yargs knows neither argparse's abbreviations nor a value as in `-t0:1`.
 * A switch gets its value too, or yargs would take the program in `--no-python true` for it.
 */
function spellOut(argv: readonly string[]): string[] {
  let isValue = false;
  return argv.map((word) => {
    const isFlag = !isValue && word !== "--" && /^-./s.test(word);
    isValue = false;
    if (!isFlag) return word;
    const [matches, attached] = word.startsWith("--") ? matchLong(word) : matchShort(word);
    if (matches.length !== 1) return UNKNOWN;
    const { name, value } = matches[0]!;
    isValue = value !== undefined && attached === undefined;
    return isValue ? `--${name}` : `--${name}=${attached ?? true}`;
  });
}

type Match = [flags: Flag[], attachedValue: string | undefined];

function matchLong(word: string): Match {
  const [, typed, attached] = /^--([^=]*)(?:=(.*))?$/s.exec(word)!;
  const name = typed!.replaceAll("_", "-");
  const exact = FLAGS.filter((flag) => flag.name === name);
  const fitting = exact.length > 0 ? exact : FLAGS.filter((flag) => flag.name.startsWith(name));
  const oldest = Math.min(...fitting.map(({ since = 1 }) => since));
  const preferred = fitting.filter(({ since = 1 }) => since === oldest);
  return [preferred.length === 1 ? preferred : fitting, attached];
}

function matchShort(word: string): Match {
  const attached = word.slice(2).replace(/^=/, "") || undefined;
  const fits = ({ short, value }: Flag): boolean =>
    short === word[1] && (attached === undefined || (value !== undefined && /^\d/.test(attached)));
  return [FLAGS.filter(fits), attached];
}

function unknownFlag(word: string): UsageError {
  const typed = word.split("=")[0]!;
  const [candidates] = word.startsWith("--") ? matchLong(word) : [[]];
  if (candidates.length > 0) {
    return new UsageError(`${typed} could be ${candidates.map(({ name }) => `--${name}`).join(" or ")}`);
  }
  const name = typed.replace(/^--?/, "").replaceAll("_", "-");
  if (name === "use-env") return new UsageError(`${typed} is not needed: workers always get LOCAL_RANK; leave it out`);
  const names = FLAGS.map((flag) => flag.name);
  const advice = didYouMean(name, names, "--") || "; the script's own flags go after its name (see tsrun --help)";
  return new UsageError(`unknown flag ${typed}${advice}`);
}

export function help(): Promise<string> {
  const page = newParser()
    .wrap(Math.min(process.stdout.columns || 120, 120))
    .usage(
      "Usage: $0 [flags] SCRIPT [args…]\n\nRuns a .ts, .js or .py script as a group of workers, on one node or many.",
    )
    // Not example(), whose columns would break a command over two lines.
    .epilogue(
      "Four workers here:\n  $0 --nproc-per-node 4 train.ts --epochs 3\n" +
        "On each of 2 to 4 nodes:\n  $0 --nnodes 2:4 --rdzv-endpoint node1:29400 --max-restarts 3 train.py\n\n" +
        "Flags may be spelled with underscores, or set as variables: PET_NPROC_PER_NODE=4.\n" +
        "Everything after SCRIPT goes to the script. Set TSRUN_TOKEN to one secret on all nodes of a job.",
    );
  for (const [group, title] of Object.entries(GROUPS)) {
    for (const flag of FLAGS.filter((each) => each.group === group)) {
      page.option(flag.value ? `${flag.name} ${flag.value}` : flag.name, {
        alias: flag.short ?? [],
        describe: flag.default === undefined ? flag.help : `${flag.help} (default: ${flag.default})`,
        group: `${title}:`,
      });
    }
  }
  return page.getHelp();
}
