import type { RendezvousClientOptions } from "../../rendezvous/client.js";
import type { RendezvousServer } from "../../rendezvous/server.js";

/** How this agent reaches the job's server. */
export interface ServerAccess
  extends Pick<RendezvousClientOptions, "server" | "token" | "tlsCaFile" | "portIsTaken" | "onUnreachable"> {
  /** Set if the server takes no node but the one with this id. */
  nodeId?: string | undefined;
  /** Set if this agent hosts the server for the whole job, which an elected host does not. */
  hosted?: RendezvousServer;
  /** Whether the job ends for everybody when this agent goes. */
  endsWithAgent?: boolean;
  /** Called after this agent's client has closed. A host stays until the other nodes have gone, or `hurry` aborts. */
  close(hurry: AbortSignal): Promise<void>;
}
