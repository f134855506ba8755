import { createSocket, type Socket } from "node:dgram";
import { once } from "node:events";
import { createServer } from "node:net";
import { throwIfOutOfDescriptors } from "../../common/descriptors.js";
import { codeOf } from "../../common/errors.js";

/** Below the ports that the system hands out by itself, and below the usual endpoints. */
const FIRST_PORT = 20_000;
const PORT_COUNT = 9000;
const MAX_TRIES = 200;

/** The error code from listening on an address, or undefined if that works. No host means every interface. */
export async function faultInBinding(host: string | undefined, port: number): Promise<string | undefined> {
  const server = createServer((socket) => socket.destroy());
  try {
    await once(server.listen({ host, port, exclusive: true }), "listening");
    return undefined;
  } catch (error) {
    throwIfOutOfDescriptors(error, "the agent");
    return codeOf(error) ?? "UNKNOWN";
  } finally {
    server.close();
  }
}

/** The address to bind in order to listen on IPv4, and on IPv6 too where this machine has it. */
export async function everyInterface(): Promise<string> {
  return (await faultInBinding("::", 0)) === undefined ? "::" : "0.0.0.0";
}

/**
 * Finds values for MASTER_PORT. The port must stay unbound for the seconds that rank 0 needs to get to it, so agents
 * on one machine claim a number from each other by holding the UDP port of the same number.
 */
export class MasterPorts {
  #claim: Socket | undefined;

  /** Gives up the previous port. */
  async next(): Promise<number> {
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const port = FIRST_PORT + Math.floor(Math.random() * PORT_COUNT);
      const claim = createSocket("udp4");
      const claimed = once(claim, "listening").then(
        () => true,
        (error) => codeOf(error) !== "EADDRINUSE",
      );
      claim.bind({ address: "127.0.0.1", port, exclusive: true });
      try {
        if (!(await claimed) || (await faultInBinding(undefined, port)) !== undefined) continue;
        this.close();
        this.#claim = claim;
        return port;
      } finally {
        if (this.#claim !== claim) claim.close();
      }
    }
    throw new Error(`found no free port from ${FIRST_PORT} to ${FIRST_PORT + PORT_COUNT - 1} for MASTER_PORT`);
  }

  close(): void {
    this.#claim?.close();
    this.#claim = undefined;
  }
}
