// The main module of a worker of `spawn()`: calls the function that the agent names.
import { fileURLToPath } from "node:url";
import { deferred, formatSeconds, within } from "../../common/deadline.js";
import { agentChannel } from "../../rendezvous/agent-channel/client.js";
import { type AgentMessage, unpackValue } from "../../rendezvous/agent-channel/messages.js";
import { sendResult } from "./send-result.js";

/** Work that the function did not await gets this long to finish. A timer or a server never would. */
const LINGER_MS = 5000;

const call = deferred<Extract<AgentMessage, { type: "call" }>>();
const stopListening = agentChannel().onMessage((message) => message.type === "call" && call.resolve(message));
const { moduleUrl, exportName, args } = await within(call.promise, "the agent's call", { timeoutMs: 60_000 });
stopListening();

const exports = await import(moduleUrl);
const target = exports[exportName] ?? exports.default?.[exportName];
if (typeof target !== "function") {
  const offered = Object.keys(exports).filter((name) => typeof exports[name] === "function");
  throw new TypeError(
    `${fileURLToPath(moduleUrl)} exports no function named "${exportName}"; it exports ${offered.join(", ") || "none"}`,
  );
}
sendResult(await target(Number(process.env.RANK), ...(unpackValue(args) as unknown[])));

setTimeout(() => {
  const open = [...new Set(process.getActiveResourcesInfo())].join(", ");
  console.error(
    `tsrun: warning: rank ${process.env.RANK} returned ${formatSeconds(LINGER_MS)} ago, so it is being ended ` +
      `(still open: ${open}); await or close what it starts`,
  );
  process.exit();
}, LINGER_MS).unref();
