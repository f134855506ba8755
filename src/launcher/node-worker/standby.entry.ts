// Holds a spare process back from the script until the agent gives it a rank.

import { deferred, MAX_TIMER_MS } from "../../common/deadline.js";
import { agentChannel } from "../../rendezvous/agent-channel/client.js";
import type { AgentMessage } from "../../rendezvous/agent-channel/messages.js";
import { watchdog } from "../../rendezvous/agent-channel/watchdog.js";

type Assignment = Extract<AgentMessage, { type: "assignRank" }>;

/** The wait ends with a rank or with the agent, whose guardian then kills this process. */
async function waitForRank(): Promise<Assignment> {
  const assignment = deferred<Assignment>();
  let warmUp: Promise<unknown> = Promise.resolve();
  const stopListening = agentChannel().onMessage((message) => {
    // Whatever cannot be loaded here fails again, with its error in the right place, when the script imports it.
    if (message.type === "warmUp") warmUp = Promise.allSettled(message.modules.map((url) => import(url)));
    if (message.type !== "assignRank") return;
    stopListening();
    assignment.resolve(message);
  });
  const keepAlive = setInterval(() => {}, MAX_TIMER_MS);
  await assignment.promise;
  await warmUp;
  clearInterval(keepAlive);
  return assignment.promise;
}

// The script's threads and forks inherit `--import`, but not the channel.
if (agentChannel().connected) {
  process.title = "tsrun-standby";
  const { args, set, unset } = await waitForRank();
  Object.assign(process.env, set);
  for (const name of unset) delete process.env[name];
  process.argv.splice(2, process.argv.length, ...args);
  process.title = process.argv.join(" ");
  watchdog();
}
