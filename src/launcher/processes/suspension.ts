import { deferred, within } from "../../common/deadline.js";
import type { WorkerMessage } from "../../rendezvous/agent-channel/messages.js";
import type { Environment } from "../options/launch-options.js";
import type { WorkerProcess } from "./worker-process.js";

/** Dropping a step takes a moment even when `--shutdown-timeout` is 0, and killing the worker would lose its state. */
const MIN_INTERRUPT_MS = 5000;

/** Takes a worker that is inside `runElastic` from one generation to the next, without ending its process. */
export class Suspension {
  /** `finished`: it has left `runElastic`, and is about to exit. */
  state: "unable" | "running" | "suspended" | "finished" = "unable";
  #suspended = deferred();

  constructor(private readonly process: WorkerProcess) {}

  observe(message: WorkerMessage): void {
    if (message.type === "recoverable") this.state = message.recoverable ? "running" : "finished";
    if (message.type !== "suspended") return;
    this.state = "suspended";
    this.#suspended.resolve();
  }

  /** Has the worker drop the step in flight. */
  interrupt(reason: string): void {
    if (this.state === "running") this.process.send({ type: "suspend", reason, atOnce: true });
  }

  /** Whether the worker suspended or exited in time. A planned change first waits for the next commit. */
  async request(reason: string, isPlanned: boolean, timeoutMs: number): Promise<boolean> {
    const standsDown = (limitMs: number): Promise<boolean> =>
      within(Promise.race([this.#suspended.promise, this.process.exited]), "a worker", { timeoutMs: limitMs }).then(
        () => true,
        () => false,
      );
    if (isPlanned && this.state !== "unable") {
      if (this.state === "running") this.process.send({ type: "suspend", reason, atOnce: false });
      if (await standsDown(timeoutMs)) return true;
    }
    if (this.state === "unable" || this.state === "finished") return false;
    this.interrupt(reason);
    return standsDown(Math.max(timeoutMs, MIN_INTERRUPT_MS));
  }

  resume(environment: Environment): void {
    this.state = "running";
    this.#suspended = deferred();
    this.process.send({ type: "resume", environment: environment as Record<string, string> });
  }
}
