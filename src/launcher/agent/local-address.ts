import { readFileSync } from "node:fs";
import { BlockList, isIP } from "node:net";
import { hostname } from "node:os";
import { setTimeout as delay } from "node:timers/promises";
import { formatSeconds, type WaitOptions, within } from "../../common/deadline.js";
import { throwIfOutOfDescriptors } from "../../common/descriptors.js";
import { messageOf, orNothing } from "../../common/errors.js";
import { awakeNow } from "../../rendezvous/awake-time.js";
import type { AgentLog } from "../logs/agent-log.js";
import { UsageError } from "../options/usage-error.js";
import { faultInBinding } from "./ports.js";

const RETRY_MS = 500;

export interface LocalAddress {
  address: string;
  /** False if the name is this machine's own, but resolves to nothing. */
  resolves: boolean;
}

function isInSubnet(address: string, network: string, bits: number): boolean {
  if (isIP(address) !== isIP(network)) return false;
  const family = isIP(network) === 6 ? "ipv6" : "ipv4";
  const subnet = new BlockList();
  subnet.addSubnet(network, bits, family);
  return subnet.check(address, family);
}

function faultInAddress(host: string): string | undefined {
  const [address = "", zone] = host.split("%");
  if (!isIP(address)) {
    // Resolvers also take short forms such as 127.1.
    if (!URL.canParse(`http://${host}`)) return "it is neither an address nor a host name";
    const hasBadLabel = host
      .replace(/\.$/, "")
      .split(".")
      .some((label) => label.length < 1 || label.length > 63);
    return hasBadLabel ? "each part of a host name must have 1 to 63 characters" : undefined;
  }
  if (isInSubnet(address, "224.0.0.0", 4) || isInSubnet(address, "ff00::", 8) || address === "255.255.255.255") {
    return "it is a multicast or broadcast address, and TCP needs that of one machine";
  }
  if (!isInSubnet(address, "fe80::", 10)) return undefined;
  if (zone === undefined) return `a link-local address needs this machine's interface after it, as in ${address}%eth0`;
  // Unlike os.networkInterfaces(), this lists those that are not up yet.
  const interfaces = orNothing(() => readFileSync("/proc/net/dev", "utf8").match(/[^\s:]+(?=:)/g));
  if (!interfaces || interfaces.includes(zone)) return undefined;
  return `this machine has no interface named ${zone}; it has ${interfaces.join(", ")}`;
}

/** Refuses an address for which it would be useless to wait. */
export function checkAddress(host: string, what: string): void {
  const fault = faultInAddress(host);
  if (fault) throw new UsageError(`${what}, ${host}, can never be reached: ${fault}`);
}

/** The address of `host` that this machine can bind, if it has one. Rejects if the name does not resolve. */
export async function localAddressOf(host: string, wait: WaitOptions): Promise<LocalAddress | undefined> {
  const addresses = await within(lookUp(host), `DNS to answer for ${host}`, wait);
  for (const address of addresses) if (!(await faultInBinding(address, 0))) return { address, resolves: true };
  return undefined;
}

/** Like `localAddressOf`, but it waits for the name, which may take a while to appear in DNS. */
export async function findLocalAddress(
  host: string,
  { timeoutMs, signal, log }: { timeoutMs: number; signal: AbortSignal; log: AgentLog },
): Promise<LocalAddress | undefined> {
  const deadline = awakeNow() + timeoutMs;
  for (let attempt = 0; ; attempt++) {
    try {
      return await localAddressOf(host, { timeoutMs, signal });
    } catch (error) {
      signal.throwIfAborted();
      throwIfOutOfDescriptors(error, "the agent");
      if (host.toLowerCase() === hostname().toLowerCase()) return { address: "127.0.0.1", resolves: false };
      const problem = `cannot resolve the endpoint's host ${host} (${messageOf(error)})`;
      if (awakeNow() > deadline)
        throw new Error(`${problem} after ${formatSeconds(timeoutMs)}; give its address instead`);
      if (attempt === 0) log.warn(`${problem}; trying again for up to ${formatSeconds(timeoutMs)} (join_timeout)`);
      await delay(RETRY_MS, undefined, { signal });
    }
  }
}

async function lookUp(host: string): Promise<string[]> {
  if (isIP(host)) return [host];
  const found = await (await import("node:dns/promises")).lookup(host, { all: true });
  return found.sort((a, b) => a.family - b.family).map(({ address }) => address);
}
