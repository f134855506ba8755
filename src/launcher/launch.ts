import { checkNoMoreArguments } from "../common/arguments.js";
import { unpackValue } from "../rendezvous/agent-channel/messages.js";
import type { Agent } from "./agent/agent.js";
import { createAgent } from "./agent/create-agent.js";
import type { RankFailure } from "./launch-event.js";
import { summarize } from "./logs/summary.js";
import type { LaunchOptions } from "./options/launch-options.js";
import { parseOptions } from "./options/schema.js";

export interface LaunchResult<Result = unknown> {
  /** By global rank. The places of ranks on other nodes are empty. */
  results: Result[];
  /** Restarts that the whole job spent. */
  restarts: number;
  /** The last generation that ran on this node, or 0 if it only stood by. */
  generation: number;
  /** Of that generation. */
  worldSize: number;
}

/**
 * Does what `tsrun` does. A Node script's result is its default export or, if that is a function, what the function
 * returns when called with `args`. Rejects with a `UsageError`, a `LaunchError`, or the reason of `signal`.
 */
export async function launch<Result = unknown>(
  options: LaunchOptions,
  ...extra: never[]
): Promise<LaunchResult<Result>> {
  checkNoMoreArguments("launch(options)", extra);
  return runToEnd(await createAgent(parseOptions(options), { collectResults: true }));
}

/** The job failed, or another node cancelled it. The message is the summary that `tsrun` prints. */
export class LaunchError extends Error {
  override readonly name = "LaunchError";

  /** @internal */
  constructor(
    message: string,
    /** What `tsrun` would exit with. */
    readonly exitCode: number,
    /** The last generation's failures on all nodes, the root cause first. */
    readonly failures: readonly RankFailure[],
    readonly restarts: number,
  ) {
    super(message);
  }
}

/** @internal Runs an agent for `launch()` or `spawn()`, and turns what it does into events, results and errors. */
export async function runToEnd<Result>(agent: Agent): Promise<LaunchResult<Result>> {
  const { config } = agent;
  const { signal, onEvent } = config.options;
  let interruption: { reason: unknown } | undefined;
  const interrupt = (reason: unknown): void => {
    interruption ??= { reason };
    agent.stop("SIGTERM", "was aborted");
  };

  let packed: (string | undefined)[] = [];
  let latest = { generation: 0, worldSize: 0 };
  agent.on("message", ({ rank }, message) => {
    if (message.type === "result") packed[rank] = message.value;
  });
  agent.on("event", (event) => {
    if (event.type === "started") [packed, latest] = [[], event];
    else if (event.type === "workerExited") packed[event.rank] ??= undefined; // No result, but not a hole.
    try {
      void Promise.resolve(onEvent?.(event)).catch(interrupt);
    } catch (error) {
      interrupt(error);
    }
  });

  const onAbort = (): void => interrupt(signal?.reason);
  if (signal?.aborted) onAbort();
  signal?.addEventListener("abort", onAbort);
  const outcome = await agent.run().finally(() => signal?.removeEventListener("abort", onAbort));
  if (interruption) throw interruption.reason;
  const { status, exitCode, failures, restarts } = outcome;
  if (status !== "succeeded") throw new LaunchError(summarize(outcome), exitCode, failures, restarts);
  const results = packed.map((value) => (value === undefined ? value : unpackValue(value)) as Result);
  return { results, restarts, generation: latest.generation, worldSize: latest.worldSize };
}
