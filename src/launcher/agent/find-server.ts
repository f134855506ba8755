import { randomBytes, randomUUID } from "node:crypto";
import { resolve } from "node:path";
import { throwIfOutOfDescriptors } from "../../common/descriptors.js";
import { type Endpoint, formatEndpoint, isLoopback, LOOPBACK } from "../../common/endpoint.js";
import { codeOf, messageOf } from "../../common/errors.js";
import { RendezvousServer } from "../../rendezvous/server.js";
import type { AgentLog } from "../logs/agent-log.js";
import type { Config } from "../options/config.js";
import { UsageError } from "../options/usage-error.js";
import { checkAddress, findLocalAddress, type LocalAddress, localAddressOf } from "./local-address.js";
import { everyInterface, faultInBinding } from "./ports.js";
import type { ServerAccess } from "./server-access.js";

const LOOKUP_MS = 5000;

/** Hosts the server if this machine can bind the endpoint, and otherwise leaves that to whoever can. */
export async function findServer(config: Config, log: AgentLog, signal: AbortSignal): Promise<ServerAccess> {
  const { endpoint, options, settings } = config;
  const isHost = endpoint.port === 0 || options.rdzvConf?.is_host;
  const isSingleNode = settings.maxNodes === 1;
  const token = options.token || undefined;
  if (options.localAddr !== undefined) checkAddress(options.localAddr, "--local-addr");
  checkAddress(endpoint.host, "the endpoint's host");
  if (config.origin) log.info(config.origin);
  if (!token && (!isSingleNode || config.usesEtcd)) {
    log.warn("TSRUN_TOKEN is not set, so anyone who can reach the endpoint can join this job; set it on every node");
  }
  const guest: ServerAccess = { server: endpoint, token, close: async () => {} };
  const isPrivate = endpoint.port === 0 && !config.usesEtcd;
  if (config.env.TSRUN_TLS_CA && !isPrivate) {
    if (!isHost) return { ...guest, tlsCaFile: resolve(config.cwd, config.env.TSRUN_TLS_CA) };
    const fix = "unset it, or give the --rdzv-endpoint of a `tsrunctl serve` that has TLS";
    throw new UsageError(
      `TSRUN_TLS_CA is set, but this agent would host the server, and agents do not serve TLS; ${fix}`,
    );
  }
  if (config.usesEtcd) return (await import("./etcd-access.js")).accessThroughEtcd(config, log, signal);
  if (isHost === false) return guest;

  const local = await findLocalAddress(endpoint.host, { timeoutMs: settings.joinTimeoutMs, signal, log });
  if (local || isHost) return hostIfPortIsFree(config, log, guest, local);
  if (isSingleNode) return guest;
  // DNS may be out of date, as when a pod has just been replaced, so the name may yet turn out to be this machine's.
  let hasTried = false;
  const access: ServerAccess = {
    ...guest,
    onUnreachable: async () => {
      const found = hasTried
        ? undefined
        : await localAddressOf(endpoint.host, { timeoutMs: LOOKUP_MS, signal }).catch(() => {});
      if (!found || signal.aborted) return;
      hasTried = true;
      Object.assign(access, await hostIfPortIsFree(config, log, guest, found));
    },
  };
  return access;
}

async function hostIfPortIsFree(
  config: Config,
  log: AgentLog,
  guest: ServerAccess,
  local: LocalAddress | undefined,
): Promise<ServerAccess> {
  const { endpoint, options, settings } = config;
  const { token } = guest;
  const isHost = endpoint.port === 0 || options.rdzvConf?.is_host;
  const isSingleNode = settings.maxNodes === 1;
  try {
    if (!isSingleNode) {
      // Others may know this machine by another address, but a loopback endpoint alone does not open it to everybody.
      const staysLocal = local && isLoopback(endpoint.host) && !token && !isHost && config.nodeRank !== 0;
      const isWildcard = endpoint.host === "0.0.0.0" || endpoint.host === "::";
      const reachedAt = local?.resolves && !isWildcard ? endpoint.host : LOOPBACK;
      const bind = staysLocal ? local.address : await everyInterface();
      const access = await host(config, log, { bind, reachedAt, token });
      if (staysLocal) log.info(`listening on ${bind} only; with TSRUN_TOKEN set, other machines can join too`);
      return access;
    }
    // A shared server may be listening on the endpoint's own address.
    if (local && !isHost && (await faultInBinding(local.address, endpoint.port)) === "EADDRINUSE") {
      return { ...guest, portIsTaken: true };
    }
    const bind = local && isLoopback(local.address) ? local.address : LOOPBACK;
    return await host(config, log, { bind, reachedAt: bind, token: token ?? randomBytes(24).toString("base64url") });
  } catch (error) {
    throwIfOutOfDescriptors(error, "the agent");
    const isTaken = codeOf(error) === "EADDRINUSE";
    if (isTaken && !isHost) return { ...guest, portIsTaken: true };
    const cause = isTaken ? "the port is already in use" : messageOf(error);
    throw new Error(`cannot host the server on ${formatEndpoint(endpoint)}: ${cause}; choose another port`);
  }
}

async function host(
  config: Config,
  log: AgentLog,
  { bind, reachedAt, token }: { bind: string; reachedAt: string; token: string | undefined },
): Promise<ServerAccess> {
  const nodeId = config.settings.maxNodes === 1 ? randomUUID() : undefined;
  const hosted = await RendezvousServer.listen({
    host: bind,
    port: config.endpoint.port,
    token,
    onlyJob: config.jobId,
    onlyNode: nodeId,
    settings: config.settings,
  });
  const server: Endpoint = { host: reachedAt, port: hosted.port };
  log[config.settings.maxNodes === 1 ? "debug" : "info"](`hosting the rendezvous server on ${formatEndpoint(server)}`);
  const close = async (hurry: AbortSignal): Promise<void> => {
    await hosted.drained({ timeoutMs: config.closeMs, signal: hurry }).catch((error) => {
      if (!hurry.aborted) log.warn(`${messageOf(error)} (close_timeout)`);
    });
    await hosted.close();
  };
  return { server, token, nodeId, hosted, endsWithAgent: true, close };
}
