import { type Deferred, deferred, MAX_TIMER_MS } from "../../common/deadline.js";
import { messageOf } from "../../common/errors.js";
import type { AgentChannel } from "../../rendezvous/agent-channel/client.js";
import { bundleUrl, warmUpModules } from "../warm-up.js";
import { Interruption } from "./interruption.js";

const STOP_SIGNALS = ["SIGTERM", "SIGINT"] as const;

/** What the agent and signals ask of this worker, kept until a commit can act on it. */
export class Requests {
  /** Aborts when the current generation is over for this process. */
  interruption = new AbortController();
  /** While the body runs, a planned change waits for a commit. At other times there is nothing to lose. */
  isInBody = false;
  pause = false;
  save = false;
  stopSignal: NodeJS.Signals | undefined;
  #resumed: Deferred<void> | undefined;
  readonly #stopListening: (() => void) | undefined;

  /** Without an agent there is no next generation, and only signals are heard. */
  constructor(private readonly agent: AgentChannel | undefined) {
    process.on("SIGUSR1", this.#onSaveSignal);
    for (const signal of STOP_SIGNALS) process.on(signal, this.#onStopSignal);
    this.#stopListening = agent?.onMessage((message) => {
      if (message.type === "suspend") this.#suspend(message.reason, message.atOnce);
      else if (message.type === "resume") this.#resume(message.environment);
    });
    agent?.send({ type: "recoverable", recoverable: true, warmUp: [bundleUrl("worker"), ...warmUpModules] });
  }

  get canRecover(): boolean {
    return this.agent !== undefined;
  }

  /** Restarts back off only while the job makes no progress. */
  reportProgress(): void {
    this.agent?.send({ type: "committed" });
  }

  interrupt(reason: string): void {
    this.interruption.abort(new Interruption(reason));
  }

  /** Resolves on the next generation or a stop signal. The agent bounds this wait, and its death ends the process. */
  async waitForNextGeneration(fault: unknown): Promise<void> {
    if (this.stopSignal) return;
    this.#resumed = deferred();
    const keepAlive = setInterval(() => {}, MAX_TIMER_MS);
    const error = fault instanceof Interruption ? undefined : `${(fault as Error)?.name}: ${messageOf(fault)}`;
    this.agent?.send({ type: "suspended", error });
    await this.#resumed.promise;
    clearInterval(keepAlive);
  }

  close(): void {
    process.off("SIGUSR1", this.#onSaveSignal);
    for (const signal of STOP_SIGNALS) process.off(signal, this.#onStopSignal);
    this.#stopListening?.();
    this.agent?.send({ type: "recoverable", recoverable: false });
  }

  readonly #onSaveSignal = (): void => {
    this.save = true;
  };

  readonly #onStopSignal = (signal: NodeJS.Signals): void => {
    // A second Ctrl-C at a terminal, with no agent to escalate it, must not wait for a commit either.
    const atOnce = signal === "SIGINT" && this.stopSignal === "SIGINT" && !this.agent;
    this.stopSignal = signal;
    this.save = true;
    this.#suspend(`stopped by ${signal}`, atOnce);
    this.#resumed?.resolve();
  };

  #suspend(reason: string, atOnce: boolean): void {
    this.pause = true;
    if (atOnce || !this.isInBody) this.interrupt(reason);
  }

  #resume(environment: Record<string, string>): void {
    if (this.stopSignal) return;
    Object.assign(process.env, environment);
    this.interruption = new AbortController();
    this.pause = false;
    this.#resumed?.resolve();
  }
}
