import { deferred, within } from "../../common/deadline.js";
import type { JobStacks } from "./messages.js";

/** An agent answers within 2 s. */
const ANSWER_WITHIN_MS = 5000;

type Ranks = JobStacks["ranks"];

/** Gathers the nodes' answers to `tsrunctl stacks`. Requests that overlap share one round. */
export class StackRequests {
  #request = 0;
  #round: Promise<JobStacks> | undefined;
  #onAnswer: ((nodeId: string, ranks: Ranks) => void) | undefined;

  /** `hosts` has each node's host by its id. Resolves when all have answered, or else with what has come in time. */
  ask(hosts: Map<string, string>, send: (nodeId: string, request: number) => void): Promise<JobStacks> {
    this.#round ??= this.#gather(hosts, send);
    return this.#round;
  }

  hear(request: number, nodeId: string, ranks: Ranks): void {
    if (request === this.#request) this.#onAnswer?.(nodeId, ranks);
  }

  async #gather(silent: Map<string, string>, send: (nodeId: string, request: number) => void): Promise<JobStacks> {
    const answers: Ranks[] = [];
    const allAnswered = deferred();
    this.#onAnswer = (nodeId, ranks) => {
      if (silent.delete(nodeId)) answers.push(ranks);
      if (silent.size === 0) allAnswered.resolve();
    };
    this.#request++;
    for (const nodeId of [...silent.keys()]) send(nodeId, this.#request);
    await within(allAnswered.promise, "stacks", { timeoutMs: ANSWER_WITHIN_MS }).catch(() => {});
    this.#round = this.#onAnswer = undefined;
    return { ranks: answers.flat().sort((a, b) => a.rank - b.rank), silentHosts: [...silent.values()] };
  }
}
