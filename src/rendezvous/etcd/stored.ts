// What tsrun keeps in etcd. Agents of different releases may read it, so a change needs a new version and a fixture.
import * as z from "zod/mini";
import { messageOf } from "../../common/errors.js";
import { validateJson } from "../../common/validate.js";
import { DialError } from "../../store/connection/dial.js";
import { outcome } from "../protocol.js";

const VERSION = 1;
const count = z.int().check(z.minimum(0));

export const storedLeader = z.object({
  /** Random for each term of office. */
  term: z.string(),
  address: z.string(),
  port: count,
  /** For messages. */
  host: z.string(),
  pid: count,
});
export type StoredLeader = z.infer<typeof storedLeader>;

export const storedRecord = z.object({
  runId: z.string(),
  generation: count,
  restarts: count,
  outcome: z.optional(outcome),
  /** The last host left with nobody behind it, so new agents begin a new run. */
  vacated: z.optional(z.boolean()),
});
export type StoredRecord = z.infer<typeof storedRecord>;

/** Whether no agent is left to carry the run on. */
export function isOver({ outcome, vacated }: StoredRecord): boolean {
  return outcome !== undefined || vacated === true;
}

export function encodeStored(value: StoredLeader | StoredRecord): string {
  return JSON.stringify({ version: VERSION, ...value });
}

export function decodeStored<T>(schema: z.ZodMiniType<T>, json: string, key: string): T {
  const what = `value of etcd's key ${key}`;
  try {
    const { version } = validateJson(z.object({ version: z.int() }), json, what);
    if (version === VERSION) return validateJson(schema, json, what);
    throw new Error(`the ${what} has format ${version}, and this release of tsrun reads format ${VERSION}`);
  } catch (error) {
    throw new DialError("rejected", `${messageOf(error)}; use another --rdzv-id or etcd_prefix`);
  }
}
