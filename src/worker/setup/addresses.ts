import { createSocket } from "node:dgram";
import { lookup } from "node:dns/promises";
import { once } from "node:events";
import type { Endpoint } from "../../common/endpoint.js";
import { isLoopback } from "../../common/endpoint.js";
import type { WorkerSettings } from "./environment.js";

export interface OwnAddress {
  /** What peers dial. */
  advertise: string;
  /** Undefined for every interface. */
  bind: string | undefined;
}

/** The address from which this host reaches the endpoint. Connecting a UDP socket finds the route and sends nothing. */
async function addressTowards({ host, port }: Endpoint): Promise<string> {
  const candidates = await lookup(host, { all: true });
  const { address, family } = candidates.find((candidate) => candidate.family === 4) ?? candidates[0]!;
  const socket = createSocket(family === 6 ? "udp6" : "udp4");
  try {
    socket.connect(port, address);
    await once(socket, "connect");
    return socket.address().address;
  } finally {
    socket.close();
  }
}

export async function findOwnAddress({ localAddress, store }: WorkerSettings): Promise<OwnAddress> {
  const address = localAddress ?? (store ? await addressTowards(store) : "127.0.0.1");
  // Many hosts map their own name to loopback. Other hosts know them by that name, since it leads to the store.
  if (!localAddress && store && isLoopback(address) && !isLoopback(store.host)) {
    return { advertise: store.host, bind: undefined };
  }
  return { advertise: address, bind: address };
}
