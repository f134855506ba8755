// Schemas for single values. Each takes the typed form that launch() gets, or the text of a flag.
import { isIPv6 } from "node:net";
import { constants } from "node:os";
import type { Writable } from "node:stream";
import { fileURLToPath } from "node:url";
import { inspect } from "node:util";
import * as z from "zod/mini";
import { didYouMean } from "../../common/wording.js";
import { RENDEZVOUS_LIMITS } from "../../rendezvous/protocol.js";
import type { Environment } from "./launch-options.js";

export const MAX_NODES = RENDEZVOUS_LIMITS.nodes;
export const MAX_WORKERS_PER_NODE = 1024;
const MAX_SECONDS = 2_000_000;

type Schema<T> = z.ZodMiniType<T>;

/** `read` returns undefined for what it cannot accept, and the error then says what was expected. */
export function value<T>(expected: string | ((input: unknown) => string), read: (input: unknown) => T | undefined) {
  return z.transform((input: unknown, context): T => {
    const result = read(input);
    if (result === undefined) {
      const message = typeof expected === "string" ? `must be ${expected}, not ${show(input)}` : expected(input);
      context.issues.push({ code: "custom", input, message });
    }
    return result as T;
  }) as Schema<T>;
}

function show(input: unknown): string {
  if (typeof input === "string") return JSON.stringify(input.length > 80 ? `${input.slice(0, 80)}…` : input);
  return inspect(input, { depth: 1, breakLength: Infinity });
}

function readInteger(input: unknown, min: number, max: number): number | undefined {
  const number = typeof input === "string" && /^\s*\+?\d+\s*$/.test(input) ? Number(input) : input;
  return typeof number === "number" && Number.isInteger(number) && number >= min && number <= max ? number : undefined;
}

function readText(input: unknown): string | undefined {
  // Neither NUL nor half of a surrogate pair can be passed to a process.
  return typeof input === "string" && !/[\0\p{Cs}]/u.test(input) ? input : undefined;
}

function readList<T>(items: unknown, read: (item: unknown) => T | undefined): T[] | undefined {
  const list = Array.isArray(items) ? Array.from(items, read) : [undefined];
  return list.includes(undefined) ? undefined : (list as T[]);
}

export function integer(min: number, max: number): Schema<number> {
  return value(`a whole number from ${min} to ${max}`, (input) => readInteger(input, min, max));
}

export function seconds(least: number): Schema<number> {
  return value(`a number of seconds from ${least} to ${MAX_SECONDS}`, (input) => {
    const number =
      typeof input === "string" && /^\s*(\d+\.?\d*|\.\d+)(e-?\d+)?\s*$/.test(input) ? Number(input) : input;
    return typeof number === "number" && number >= least && number <= MAX_SECONDS ? number : undefined;
  });
}

export function choice<const T extends string>(choices: readonly T[]): Schema<T> {
  return value(
    (input) => `must be one of ${choices.join(", ")}, not ${show(input)}${didYouMean(readText(input) ?? "", choices)}`,
    (input) => choices.find((known) => known === input),
  );
}

export const text = value("text", readText);
export const texts = value("a list of strings", (input) => readList(input, readText));

export const name = value("text of 1 to 200 characters on one line", (input) =>
  typeof input === "string" && /^[^\p{Cc}]{1,200}$/u.test(input) ? input : undefined,
);

export const host = value("a host name or an address, with no port", (input) => {
  const bare = readText(input)?.replace(/^\[(.*)\]$/, "$1");
  return bare && (/^[\w.-]{1,253}$/.test(bare) || isIPv6(bare)) ? bare : undefined;
});

export const boolean = value("true or false (or 1 or 0)", (input) => {
  if (typeof input === "boolean") return input;
  const word = typeof input === "string" || typeof input === "number" ? String(input).trim() : "";
  if (/^(0+|false|f|no|n)$/i.test(word)) return false;
  return /^(\d+|true|t|yes|y)$/i.test(word) ? true : undefined;
});

export const nodeRange = value(`N or MIN:MAX, with 1 ≤ MIN ≤ MAX ≤ ${MAX_NODES}`, (input) => {
  const { min: low, max: high } = Object(input);
  const bounds = typeof input === "string" ? input.split(":") : typeof input === "number" ? [input] : [low, high];
  const [min, max = min, extra] = readList(bounds, (bound) => readInteger(bound, 1, MAX_NODES)) ?? [];
  return min !== undefined && max !== undefined && min <= max && extra === undefined ? { min, max } : undefined;
});

const DEVICE_KINDS = ["auto", "cpu", "gpu", "xpu"] as const;
export type DeviceKind = (typeof DEVICE_KINDS)[number];

export const workerCount = value(
  `a whole number from 1 to ${MAX_WORKERS_PER_NODE}, or one of ${DEVICE_KINDS.join(", ")}`,
  (input) => DEVICE_KINDS.find((kind) => kind === input) ?? readInteger(input, 1, MAX_WORKERS_PER_NODE),
);

const readLocalRank = (input: unknown): number | undefined => readInteger(input, 0, MAX_WORKERS_PER_NODE - 1);

export const localRanks = value("local ranks separated by commas, such as 0,1", (input) =>
  readList(typeof input === "string" ? input.split(",") : input, readLocalRank),
);

/** In the text form, `,,` stands for a comma. */
export const substrings = value("strings separated by commas", (input) => {
  const items = readText(input)?.replaceAll(",,", "\0").split(",");
  return readList(items?.map((item) => item.replaceAll("\0", ",")) ?? input, readText)?.filter(Boolean);
});

export const streamChoice = value(
  "0 (neither), 1 (stdout), 2 (stderr) or 3 (both), or that by local rank, such as 0:1,1:3",
  (input): number | Record<number, number> | undefined => {
    const isMap = typeof input === "string" ? input.includes(":") : typeof input === "object" && input !== null;
    if (!isMap) return readInteger(input, 0, 3);
    const pairs: unknown[][] =
      typeof input === "string" ? input.split(",").map((pair) => pair.split(":")) : Object.entries(input as object);
    const entries = pairs.map(([rank, streams, ...rest]) => [
      rest.length === 0 ? readLocalRank(rank) : undefined,
      readInteger(streams, 0, 3),
    ]);
    return entries.flat().includes(undefined) ? undefined : Object.fromEntries(entries);
  },
);

export const exitCodes = value("exit codes from 1 to 255 separated by commas, such as 78,93", (input) =>
  readList(typeof input === "string" ? input.split(",") : input, (code) => readInteger(code, 1, 255)),
);

const UNCATCHABLE = ["SIGKILL", "SIGSTOP", "SIGSEGV", "SIGBUS", "SIGFPE", "SIGILL", "SIGCHLD", "SIGPIPE"];

export const stopSignals = value("names of signals that can stop a job, such as SIGTERM,SIGINT", (input) => {
  const names = String(input).toUpperCase().replaceAll(" ", "").split(",");
  const valid = names.every((name) => Object.hasOwn(constants.signals, name) && !UNCATCHABLE.includes(name));
  return valid ? ([...new Set(names)] as NodeJS.Signals[]) : undefined;
});

export const hostSuffix = value("the end of a host name, such as -ib or .ib.example.org", (input) =>
  typeof input === "string" && /^[\w.-]{1,200}$/.test(input) ? input : undefined,
);

export const script = value("the path of a script", (input) => {
  return readText(input instanceof URL && input.protocol === "file:" ? fileURLToPath(input) : input) || undefined;
});

/** Its error does not show the value. */
export const secret = value(
  () => "must be a string",
  (input) => (typeof input === "string" ? input : undefined),
);

export const isObject = (input: unknown): input is object => typeof input === "object" && input !== null;

export const environment = value(
  // The error shows no value, since some are secrets.
  () => "must be an object whose names and values hold no NUL character",
  (input) => {
    const isSound =
      isObject(input) &&
      !Object.entries(input)
        .flat()
        .some((part) => typeof part === "string" && part.includes("\0"));
    return isSound ? (input as Environment) : undefined;
  },
);

export const writable = value("a writable stream", (input) =>
  isObject(input) && "write" in input && "on" in input ? (input as Writable) : undefined,
);

export const abortSignal = value("an AbortSignal", (input) => (input instanceof AbortSignal ? input : undefined));

export function callback<Callback>(): Schema<Callback> {
  return value("a function", (input) => (typeof input === "function" ? (input as Callback) : undefined));
}
