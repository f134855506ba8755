import type { Environment } from "../options/launch-options.js";
import { type CommandOptions, type Options, parseCommandOptions, parseOptions } from "../options/schema.js";
import { COMMAND_OPTIONS } from "../options/table.js";
import { UsageError } from "../options/usage-error.js";
import { FLAGS, readArguments } from "./flags.js";

export interface RunCommand {
  action: "run";
  options: Options;
  /** The flags that `launch()` has no option for. */
  commandOptions: CommandOptions;
  /** The text of each flag that was set, on the command line or by its PET_* variable, under the flag's full name. */
  given: Map<string, string>;
  notices: string[];
}

export type CommandLine = { action: "help" | "version" } | RunCommand;

export function parseCommandLine(argv: readonly string[], env: Environment): CommandLine {
  const { flags, script, scriptArgs } = readArguments(argv);
  if (flags.has("help")) return { action: "help" };
  if (flags.has("version")) return { action: "version" };

  const labels = new Map([["entrypoint", "the script"]]);
  const given = new Map<string, string>();
  const forCommand: Record<string, unknown> = {};
  const forLaunch: Record<string, unknown> = { entrypoint: script, args: scriptArgs };
  for (const { key, name, group, mayBeEmpty } of FLAGS) {
    const variable = `PET_${name.toUpperCase().replaceAll("-", "_")}`;
    const text = flags.get(name) ?? (env[variable] || undefined);
    if (text === undefined || (text === "" && mayBeEmpty) || group === "other") continue;
    labels.set(key, flags.has(name) ? `--${name}` : variable);
    given.set(name, text);
    (key in COMMAND_OPTIONS ? forCommand : forLaunch)[key] = text;
  }

  const label = (key: string): string => labels.get(key) ?? key;
  const commandOptions = parseCommandOptions(forCommand, label);
  const options = parseOptions(forLaunch, label);
  if (script === undefined) throw new UsageError("no script to run: tsrun [flags] SCRIPT [args…] (see tsrun --help)");
  const isSet = (key: string): boolean => (commandOptions[key as keyof CommandOptions] ?? false) !== false;
  const notices = FLAGS.flatMap(({ key, notice }) => (notice && isSet(key) ? `${label(key)} ${notice}` : []));
  if (options.rdzvConf?.heartbeat_timeout !== undefined) {
    notices.push("heartbeat_timeout has no effect: see keep_alive_interval and keep_alive_max_attempt");
  }
  return { action: "run", options, commandOptions, given, notices };
}
