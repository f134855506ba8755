import type { EventEmitter } from "node:events";
import type { WorkerMessage } from "../../rendezvous/agent-channel/messages.js";
import type { RendezvousClient } from "../../rendezvous/client.js";
import type { Directive } from "../../rendezvous/protocol.js";
import type { LaunchEvent } from "../launch-event.js";
import type { StreamName } from "../logs/console-sink.js";
import type { Environment } from "../options/launch-options.js";
import type { Worker } from "../processes/worker.js";
import type { WorkerProcess } from "../processes/worker-process.js";
import type { ServerAccess } from "./server-access.js";

/** What features of the agent can attach to. Listeners must not throw. */
export interface AgentEvents {
  /** The public lifecycle, as `launch()` reports it. */
  event: [event: LaunchEvent];
  /** The server has been found, or is now hosted here. */
  server: [access: ServerAccess];
  /** The client has been made, and has heard nothing yet. The folder is private, and goes when the agent does. */
  client: [client: RendezvousClient, scratchFolder: string];
  directive: [directive: Directive];
  /** A worker is about to start. Listeners may add variables. */
  environment: [env: Environment, localRank: number];
  /** After `environment`. A listener may offer a process that is waiting for this local rank. */
  standby: [localRank: number, offer: { process?: WorkerProcess }];
  /** A worker has just been started. */
  worker: [worker: Worker];
  output: [worker: Worker, stream: StreamName];
  message: [worker: Worker, message: WorkerMessage];
  /** The last event, however the run ends. */
  close: [];
}

export type AgentEmitter = EventEmitter<AgentEvents>;
