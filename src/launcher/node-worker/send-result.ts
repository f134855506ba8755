import { messageOf } from "../../common/errors.js";
import { agentChannel } from "../../rendezvous/agent-channel/client.js";
import { packValue } from "../../rendezvous/agent-channel/messages.js";

export function sendResult(value: unknown): void {
  if (value === undefined) return;
  try {
    agentChannel().send({ type: "result", value: packValue(value) });
  } catch (cause) {
    throw new Error(`this rank's return value cannot be sent to the launcher: ${messageOf(cause)}`, { cause });
  }
}
