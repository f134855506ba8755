import { messageOf } from "../../common/errors.js";
import { didYouMean, listOf } from "../../common/wording.js";
import { encodeMessage } from "./channel.js";

export type RemoteFunctions = Record<string, (...args: never[]) => unknown>;

export interface Request {
  id: number;
  name: string;
  args: unknown[];
}

export interface ThrownError {
  name: string;
  message: string;
  stack: string | undefined;
}

export type Reply = { id: number; result: unknown; error?: undefined } | { id: number; error: ThrownError };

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

/** Runs a request, and gives its encoded reply. It never rejects. */
export async function answer(functions: ReturnType<typeof offered>, { id, name, args }: Request): Promise<Buffer> {
  try {
    const fn = functions.get(name);
    if (fn) return encodeMessage({ id, result: await fn(...(args as never[])) }, `the result of ${name}`);
    const names = [...functions.keys()];
    throw new TypeError(`it has no such function, and offers ${listOf(names) || "none"}${didYouMean(name, names)}`);
  } catch (thrown) {
    const { name = "Error", stack } = thrown instanceof Error ? thrown : {};
    return encodeMessage({ id, error: { name, message: messageOf(thrown), stack } }, "the error");
  }
}
