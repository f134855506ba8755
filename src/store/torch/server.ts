import { once } from "node:events";
import { type AddressInfo, BlockList, createServer, isIP, type Socket } from "node:net";
import { messageOf } from "../../common/errors.js";
import { DEFAULT_LIMITS, MAX_CONNECTIONS } from "../limits.js";
import { Keyspace } from "../server/keyspace.js";
import { Quota } from "../server/quota.js";
import { TorchConnection, type TorchStoreState } from "./connection.js";

export interface TorchStoreOptions {
  /** Hears why a client was turned away or cut off, which the protocol cannot tell the client itself. */
  onProblem(problem: string): void;
  /** Hears when `hasClients` may have turned false. */
  onClientGone?(): void;
  maxTotalBytes?: number;
}

const BACKLOG = 4096;
/** A node's workers may connect just before the news of its addresses arrives. */
const ADMISSION_WAIT_MS = 2000;
const MAX_AWAITING_ADMISSION = 256;

const familyOf = (address: string): "ipv4" | "ipv6" => (isIP(address) === 6 ? "ipv6" : "ipv4");

/**
 * A store for PyTorch's own TCPStore clients. Their protocol has no authentication, so it admits by address, and has
 * a keyspace and a quota of its own, in which tsrun keeps nothing.
 */
export class TorchStoreServer {
  readonly #state: TorchStoreState;
  readonly #server = createServer({ pauseOnConnect: true, noDelay: true }, (socket) => this.#accept(socket));
  readonly #admitted = new BlockList();
  readonly #sockets = new Set<Socket>();
  readonly #awaitingAdmission = new Map<Socket, NodeJS.Timeout>();

  constructor(private readonly options: TorchStoreOptions) {
    this.#state = { keyspace: new Keyspace(new Quota(options.maxTotalBytes ?? DEFAULT_LIMITS.maxTotalBytes)) };
    this.#server.maxConnections = MAX_CONNECTIONS;
    this.#server.on("error", (error) => {
      if (this.#server.listening) options.onProblem(`cannot accept a connection: ${error.message}`);
    });
  }

  get hasClients(): boolean {
    return this.#sockets.size > 0;
  }

  /** Gives the port, or rejects with the system's own error, after which it can be tried again. */
  async listen(port: number, host?: string): Promise<number> {
    await once(this.#server.listen({ host, port, backlog: BACKLOG, exclusive: true }), "listening");
    return (this.#server.address() as AddressInfo).port;
  }

  /** Lets clients in from these IP addresses. Nobody is admitted at first. */
  admit(addresses: readonly string[]): void {
    for (const address of addresses) if (isIP(address)) this.#admitted.addAddress(address, familyOf(address));
    for (const [socket, timer] of this.#awaitingAdmission) {
      if (!this.#isAdmitted(socket)) continue;
      clearTimeout(timer);
      this.#awaitingAdmission.delete(socket);
      this.#serve(socket);
    }
  }

  /** The port is free as soon as this returns. The keys stay, for another `listen`. */
  close(): void {
    this.#server.close();
    for (const timer of this.#awaitingAdmission.values()) clearTimeout(timer);
    for (const socket of this.#sockets) socket.destroy();
  }

  #isAdmitted({ remoteAddress }: Socket): boolean {
    return remoteAddress !== undefined && this.#admitted.check(remoteAddress, familyOf(remoteAddress));
  }

  #accept(socket: Socket): void {
    this.#sockets.add(socket);
    socket.on("error", () => {});
    socket.once("close", () => {
      this.#sockets.delete(socket);
      this.options.onClientGone?.();
    });
    const refuse = (): void => {
      this.#awaitingAdmission.delete(socket);
      this.#drop(socket, "it is not one of the job's nodes");
    };
    if (this.#isAdmitted(socket)) this.#serve(socket);
    else if (this.#awaitingAdmission.size >= MAX_AWAITING_ADMISSION) refuse();
    else this.#awaitingAdmission.set(socket, setTimeout(refuse, ADMISSION_WAIT_MS));
  }

  #serve(socket: Socket): void {
    socket.setKeepAlive(true, 30_000);
    new TorchConnection(socket, this.#state, (error) => this.#drop(socket, messageOf(error)));
  }

  #drop(socket: Socket, why: string): void {
    const address = socket.remoteAddress?.replace(/^::ffff:/, "");
    if (address) this.options.onProblem(`closed a connection from ${address}: ${why}`);
    socket.destroy();
  }
}
