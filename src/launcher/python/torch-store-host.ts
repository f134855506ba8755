import { networkInterfaces } from "node:os";
import { isLoopback, LOOPBACK } from "../../common/endpoint.js";
import { messageOf, orNothing } from "../../common/errors.js";
import type { RendezvousClient } from "../../rendezvous/client.js";
import { MAX_ADDRESSES } from "../../rendezvous/monitoring/messages.js";
import type { Assignment, Directive } from "../../rendezvous/protocol.js";
import { TorchStoreServer } from "../../store/torch/server.js";
import type { Agent } from "../agent/agent.js";
import type { Worker } from "../processes/worker.js";

/** In one generation. A client that is turned away keeps trying. */
const PROBLEMS_LOGGED = 8;

/** A node may reach node 0 through any of its interfaces. */
function ownAddresses({ localAddr }: Assignment): string[] {
  const interfaces = Object.values(orNothing(networkInterfaces) ?? {}).flatMap((all) => all ?? []);
  const addresses = interfaces.sort((a, b) => a.family.localeCompare(b.family)).map(({ address }) => address);
  return [...new Set([localAddr, LOOPBACK, ...addresses])].slice(0, MAX_ADDRESSES);
}

/** Node 0's agent serves PyTorch's store on MASTER_PORT, a new one in each generation, once a worker asks for it. */
export class TorchStoreHost {
  #assignment: Assignment | undefined;
  #store: TorchStoreServer | undefined;
  #opening: Promise<boolean> | undefined;
  /** The local ranks that have destroyed their group, and have not asked for the store since. */
  readonly #departed = new Set<number>();

  constructor(
    private readonly agent: Agent,
    private readonly client: RendezvousClient,
  ) {
    agent
      .on("directive", (directive) => this.#follow(directive))
      .on("message", (worker, message) => {
        if (message.type === "storeWanted") void this.#answer(worker, message.mustOpen === true);
        if (message.type === "collectives" && message.hasLeft === true) {
          this.#departed.add(worker.localRank);
          this.#freePortIfUnused();
        }
      })
      .on("close", () => this.#close());
    client.on("monitor", (message) => {
      if (message.kind !== "torchStore" || message.generation !== this.#assignment?.generation) return;
      this.#store?.admit(message.addresses);
      if (message.mustOpen) void this.#open();
    });
  }

  /** The store stays through a `stop`, since workers may use it to save their work. */
  #follow(directive: Directive): void {
    if (directive.kind === "stop" || directive.kind === "end") return;
    if (directive.kind === "run" && directive.assignment.generation === this.#assignment?.generation) return;
    this.#close();
    if (directive.kind !== "run") return;
    this.#assignment = directive.assignment;
    if (directive.assignment.groupRank === 0) this.#store = this.#createStore(directive.assignment);
    // Now, and not only when asked, for workers that run without our module.
    else this.#tellFirstNode(directive.assignment, false);
  }

  #createStore(assignment: Assignment): TorchStoreServer {
    let problems = 0;
    const onProblem = (problem: string): void => {
      if (++problems <= PROBLEMS_LOGGED) this.agent.log.warn(`PyTorch's store ${problem}`);
    };
    const store = new TorchStoreServer({ onProblem, onClientGone: () => this.#freePortIfUnused() });
    store.admit(ownAddresses(assignment));
    return store;
  }

  #tellFirstNode(assignment: Assignment, mustOpen: boolean): void {
    const { generation } = assignment;
    this.client.observe({ kind: "torchStore", generation, addresses: ownAddresses(assignment), mustOpen });
  }

  async #answer({ process, localRank }: Worker, mustOpen: boolean): Promise<void> {
    this.#departed.delete(localRank);
    if (!this.#store && this.#assignment) this.#tellFirstNode(this.#assignment, mustOpen);
    process.send({ type: "store", isServed: this.#store && mustOpen ? await this.#open() : true });
  }

  /** If the port is taken, the worker goes on as it would without us, and PyTorch reports that. */
  async #open(): Promise<boolean> {
    const store = this.#store;
    if (!store) return false;
    const { masterAddr, masterPort } = this.#assignment!;
    this.#opening ??= store.listen(masterPort, isLoopback(masterAddr) ? masterAddr : undefined).then(
      () => true,
      (error) => {
        this.agent.log.debug(`cannot serve PyTorch's store on port ${masterPort}: ${messageOf(error)}`);
        if (store === this.#store) this.#opening = undefined;
        return false;
      },
    );
    return this.#opening;
  }

  /** The script may go on to start a program that binds the port. Of other nodes' workers we would not hear. */
  #freePortIfUnused(): void {
    if (this.#departed.size !== this.#assignment?.worldSize || this.#store?.hasClients) return;
    this.#store?.close();
    this.#opening = undefined;
  }

  #close(): void {
    this.#departed.clear();
    this.#store?.close();
    this.#assignment = this.#store = this.#opening = undefined;
  }
}
