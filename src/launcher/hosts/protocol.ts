// What `tsrun --hosts` and the supervisor on each host say to each other, as lines of JSON over ssh's streams.
// The token and the user's arguments travel only here, so no shell reads them and no process list shows the token.
import * as z from "zod/mini";

/** Makes `tsrun` act as a supervisor. */
export const SUPERVISOR_VARIABLE = "TSRUN_SUPERVISE";
/** Starts each of the supervisor's lines, since a login script may print lines of its own. */
export const MARKER = "tsrun-supervisor ";

export const HEARTBEAT_MS = 2000;
/** With no heartbeat for this long, the supervisor takes the connection for lost and stops its agent. */
export const SILENCE_MS = 20_000;

const args = z.array(z.string());

export const order = z.discriminatedUnion("type", [
  z.object({ type: z.literal("prepare"), args, env: z.record(z.string(), z.string()) }),
  /** `flags` go before the arguments that were prepared. */
  z.object({ type: z.literal("start"), flags: args }),
  z.object({ type: z.literal("signal"), signal: z.string() }),
  z.object({ type: z.literal("heartbeat") }),
]);
export type Order = z.infer<typeof order>;

export const report = z.discriminatedUnion("type", [
  z.object({ type: z.literal("hello"), version: z.string() }),
  /** The other hosts can reach this one at the address, and the port is free. */
  z.object({ type: z.literal("ready"), address: z.string(), port: z.int() }),
  z.object({ type: z.literal("problem"), text: z.string() }),
]);
export type Report = z.infer<typeof report>;
