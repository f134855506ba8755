import { formatEndpoint } from "../../common/endpoint.js";
import { Election } from "../../rendezvous/etcd/election.js";
import { RendezvousServer } from "../../rendezvous/server.js";
import type { AgentLog } from "../logs/agent-log.js";
import type { Config } from "../options/config.js";
import { readEtcdSettings } from "./etcd-settings.js";
import { everyInterface } from "./ports.js";
import type { ServerAccess } from "./server-access.js";

/** The server is wherever etcd says that it is, which may be in this agent. `leaving` aborts when the agent is stopped. */
export function accessThroughEtcd(config: Config, log: AgentLog, leaving: AbortSignal): ServerAccess {
  const { options, jobId, settings } = config;
  const token = options.token || undefined;
  const election = new Election({
    ...readEtcdSettings(options.rdzvEndpoint, options.rdzvConf ?? {}, config.cwd),
    jobId,
    reconnectMs: config.reconnectMs,
    address: options.localAddr,
    leaving,
    listen: async (journal, reach) => {
      const host = reach === "loopback" ? "127.0.0.1" : await everyInterface();
      return RendezvousServer.listen({ host, token, onlyJob: jobId, settings, journal });
    },
    onElected: ({ port }, host) =>
      log.info(`elected to host the rendezvous server, on ${formatEndpoint({ host, port })}`),
    onNotice: log.warn,
  });
  return {
    server: election.locate,
    token,
    close: (hurry) => election.close({ timeoutMs: config.closeMs, signal: hurry }),
  };
}
