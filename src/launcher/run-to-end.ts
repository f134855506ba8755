import { unpackValue } from "../rendezvous/agent-channel/messages.js";
import type { Agent } from "./agent/agent.js";
import type { LaunchResult } from "./launch.js";
import { LaunchError } from "./launch-error.js";
import { summarize } from "./logs/summary.js";

/** Runs an agent for `launch()` or `spawn()`, and turns what it does into events, results and errors. */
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
