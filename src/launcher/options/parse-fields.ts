import * as z from "zod/mini";
import { didYouMean } from "../../common/wording.js";
import { UsageError } from "./usage-error.js";

export type Fields<Shape> = { [Key in keyof Shape]?: z.output<Shape[Key]> };

/** Checks an object whose members are all optional. `label` says how the user wrote a key, for the error. */
export function parseFields<Shape extends Record<string, z.ZodMiniType>>(
  shape: Shape,
  input: object,
  label: (key: string) => string,
): Fields<Shape> {
  const fields: Record<string, unknown> = {};
  for (const [key, given] of Object.entries(input)) {
    if (!Object.hasOwn(shape, key)) throw new UsageError(`unknown ${label(key)}${didYouMean(key, Object.keys(shape))}`);
    if (given === undefined) continue;
    const result = z.safeParse(shape[key]!, given);
    if (!result.success) throw new UsageError(`${label(key)} ${result.error.issues[0]!.message}`);
    fields[key] = result.data;
  }
  return fields as Fields<Shape>;
}
