// What the table of options gives: the checks, the variables and the defaults.
import type { Environment } from "./launch-options.js";
import { type Fields, parseFields } from "./parse-fields.js";
import { COMMAND_OPTIONS, LAUNCH_OPTIONS, type Row } from "./table.js";
import { UsageError } from "./usage-error.js";

type Table = Record<string, Row>;
type Shape<Rows extends Table> = { [Key in keyof Rows]: Rows[Key]["schema"] };
type KeysWithDefault<Rows> = { [Key in keyof Rows]: Rows[Key] extends { default: unknown } ? Key : never }[keyof Rows];
type Defaults<Rows extends Table> = Required<Pick<Fields<Shape<Rows>>, KeysWithDefault<Rows>>>;
type Label = (key: string) => string;

/** Checked options, with no defaults filled in yet. */
export type Options = Fields<Shape<typeof LAUNCH_OPTIONS>>;
export type CommandOptions = Fields<Shape<typeof COMMAND_OPTIONS>>;

function column<Value>(rows: Table, read: (row: Row) => Value): Record<string, Value> {
  return Object.fromEntries(Object.entries(rows).map(([key, row]) => [key, read(row)]));
}

function parse<Rows extends Table>(rows: Rows, input: object, label: Label): Fields<Shape<Rows>> {
  return parseFields(column(rows, (row) => row.schema) as Shape<Rows>, input, label);
}

function defaultsOf<Rows extends Table>(rows: Rows): Defaults<Rows> {
  const defaults = column(rows, (row) => row.default);
  return parse(rows, defaults, String) as Defaults<Rows>;
}

export const DEFAULTS = defaultsOf(LAUNCH_OPTIONS);
export const COMMAND_DEFAULTS = defaultsOf(COMMAND_OPTIONS);

export function parseOptions(input: unknown, label: Label = (key) => `option ${key}`): Options {
  if (typeof input !== "object" || input === null || Array.isArray(input)) {
    throw new UsageError('the options must be an object, such as { entrypoint: "train.ts" }');
  }
  return parse(LAUNCH_OPTIONS, input, label);
}

export function parseCommandOptions(input: object, label: Label): CommandOptions {
  return parse(COMMAND_OPTIONS, input, label);
}

/** Fills in options from the variables that the table names. A variable that is not needed is not even checked. */
export function withVariables(explicit: Options, env: Environment): Options {
  const variables = column(LAUNCH_OPTIONS, (row) => row.variable);
  const found = Object.entries(variables).map(([key, variable]) => [
    key,
    (variable && !(key in explicit) && env[variable]) || undefined,
  ]);
  return { ...parseOptions(Object.fromEntries(found), (key) => variables[key]!), ...explicit };
}

export function withDefaults<Given extends Options>(options: Given): Given & typeof DEFAULTS {
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  return { ...DEFAULTS, ...Object.fromEntries(given) } as Given & typeof DEFAULTS;
}
