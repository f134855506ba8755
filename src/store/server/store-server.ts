import { checkNoMoreArguments, checkOptionNames } from "../../common/arguments.js";
import { Listener, type ListenOptions } from "../connection/listener.js";
import type { StoreLimits } from "../limits.js";
import { StoreService } from "./service.js";

export interface StoreServerOptions extends ListenOptions {
  limits?: Partial<StoreLimits>;
}

/** A store on a port of its own, with no rendezvous. */
export class StoreServer {
  readonly #listener: Listener;

  static async listen(options: StoreServerOptions = {}, ...extra: never[]): Promise<StoreServer> {
    checkNoMoreArguments("StoreServer.listen(options)", extra);
    checkOptionNames("StoreServer.listen", options, ["host", "port", "token", "tls", "limits"]);
    checkOptionNames("limits", options.limits ?? {}, ["maxTotalBytes", "maxPendingWaits"]);
    const service = new StoreService(options.limits);
    return new StoreServer(
      await Listener.open(options, { onConnection: (socket, _, job) => service.serve(socket, job) }),
    );
  }

  private constructor(listener: Listener) {
    this.#listener = listener;
  }

  get host(): string {
    return this.#listener.host;
  }

  get port(): number {
    return this.#listener.port;
  }

  /** @internal Lets the process exit while the server is open. */
  unref(): void {
    this.#listener.unref();
  }

  /** Frees the port. Clients' pending calls reject. */
  close(): Promise<void> {
    return this.#listener.close();
  }
}
