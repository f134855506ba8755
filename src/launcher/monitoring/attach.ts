import type { RendezvousClient } from "../../rendezvous/client.js";
import { linkTo, viewKeyOf } from "../../rendezvous/status/view-key.js";
import type { Agent } from "../agent/agent.js";
import { attachPython } from "../python/attach.js";
import { NodeMonitor } from "./node-monitor.js";

export async function attachMonitoring(agent: Agent): Promise<void> {
  const { eventLog } = agent.config.options;
  if (eventLog !== undefined) (await import("./event-log.js")).writeEventLog(agent, eventLog);
  agent.on("server", ({ token, tlsCaFile }) =>
    agent.on("client", (client, scratchFolder) => {
      new NodeMonitor(agent, client, scratchFolder);
      attachPython(agent, client, scratchFolder);
      announceStatusPage(agent, client, token, Boolean(tlsCaFile ?? process.env.TSRUN_TLS_CA));
    }),
  );
}

/** Says it once this node is in the job, and again if the server moves. */
function announceStatusPage(agent: Agent, client: RendezvousClient, token: string | undefined, tls: boolean): void {
  let announced: string | undefined;
  agent.on("directive", ({ kind }) => {
    if (kind !== "wait" && kind !== "run") return;
    const { host, port } = client.endpoint!;
    // With neither a token nor TLS, the server cannot tell a domain name of its own from a hostile site's.
    const url = linkTo(
      { host: token || tls ? host : client.serverAddress, port },
      { key: token && viewKeyOf(token), tls },
    );
    if (url === announced) return;
    announced = url;
    agent.log.info(`status page: ${url}`);
    agent.emit("event", { type: "statusPage", url });
  });
}
