import { inspect } from "node:util";
import { didYouMean, listOf } from "../../common/wording.js";
import { decodeMessage, encodeMessage } from "./channel.js";

export type RemoteFunctions = Record<string, (...args: never[]) => unknown>;

interface Request {
  name: string;
  args: unknown[];
}

export interface ThrownError {
  name: string;
  message: string;
  stack: string | undefined;
}

export type Reply = { result: unknown; error?: undefined } | { error: ThrownError };

/** Only an object's own functions are offered, so that no caller reaches `constructor` and its kin. */
export function offered(functions: RemoteFunctions): Map<string, (...args: never[]) => unknown> {
  const isPlain =
    typeof functions === "object" && [Object.prototype, null].includes(Object.getPrototypeOf(functions ?? 0));
  if (!isPlain)
    throw new TypeError("initRpc takes a plain object of named functions, such as { add: (a, b) => a + b }");
  return new Map(
    Object.entries(functions).map(([name, fn]) => {
      if (typeof fn !== "function") throw new TypeError(`initRpc takes only functions, but ${name} is not one`);
      return [name, fn.bind(functions)];
    }),
  );
}

/** Anything can be thrown, and anything can be put in an error's fields. */
function describeThrown(thrown: unknown): ThrownError {
  const text = (value: unknown): string => (typeof value === "string" ? value : inspect(value));
  if (!(thrown instanceof Error)) return { name: "Error", message: text(thrown), stack: undefined };
  return { name: text(thrown.name), message: text(thrown.message), stack: text(thrown.stack) };
}

/** Runs a request, and gives its encoded reply. It never rejects. */
export async function answer(functions: ReturnType<typeof offered>, request: Buffer): Promise<Buffer> {
  try {
    const { name, args } = decodeMessage<Request>(request, "its arguments");
    const fn = functions.get(name);
    if (fn) return encodeMessage({ result: await fn(...(args as never[])) }, `the result of ${name}`);
    const names = [...functions.keys()];
    throw new TypeError(`it has no such function, and offers ${listOf(names) || "none"}${didYouMean(name, names)}`);
  } catch (thrown) {
    return encodeMessage({ error: describeThrown(thrown) }, "the error");
  }
}
