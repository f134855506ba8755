import type { Agent } from "../agent/agent.js";
import { COMMAND_DEFAULTS } from "../options/schema.js";
import { freezeFamily, sendSignal } from "../processes/process-tree.js";
import { onStopSignals, type StopSignals } from "./stop-signals.js";

export const PASSED_SIGNALS: NodeJS.Signals[] = ["SIGUSR1", "SIGUSR2"];

/** Installed before the agent exists, so that SIGUSR1 does not open the debugger meanwhile. */
export function holdPassedSignals(): void {
  for (const signal of PASSED_SIGNALS) process.on(signal, () => {});
}

/** `chosen` is `--signals-to-handle`. */
export function stopSignalsFor(chosen: NodeJS.Signals[] | undefined): StopSignals {
  return { signals: chosen ?? COMMAND_DEFAULTS.signalsToHandle, areChosen: chosen !== undefined };
}

export function handleSignals(agent: Agent, chosen: NodeJS.Signals[] | undefined): void {
  const stop = stopSignalsFor(chosen);
  let isStopping = false;
  const stopListening = onStopSignals(stop, agent.log, (signal) => {
    if (!isStopping) {
      isStopping = true;
      const hint = signal === "SIGINT" ? " (Ctrl-C again to kill them)" : "";
      agent.log.info(`received ${signal}; stopping the workers${hint}`);
      agent.stop(signal);
    } else if (signal === "SIGINT" || signal === "SIGQUIT") agent.kill();
  });
  for (const signal of PASSED_SIGNALS) {
    if (!stop.signals.includes(signal)) process.on(signal, () => agent.notify(signal));
  }
  if (!stop.signals.includes("SIGTSTP")) pauseWorkersOnCtrlZ(agent);
  // With the job over, nothing is left to stop but the wait for a slow reader of its output.
  agent.once("close", stopListening);
}

/** Workers have sessions of their own, so the terminal's signal reaches only the agent. */
function pauseWorkersOnCtrlZ(agent: Agent): void {
  process.once("SIGTSTP", () => {
    const leaders = agent.workers.flatMap((worker) => (worker.process.isRunning ? worker.process.pid! : []));
    const frozen = freezeFamily({ leaders, marks: [], since: 0 });
    // With no listener left, this stops the agent as the shell expects, and returns after `fg` or `bg`.
    process.kill(process.pid, "SIGTSTP");
    // First, so that there is no moment at which Ctrl-Z would leave the workers running.
    pauseWorkersOnCtrlZ(agent);
    for (const pid of frozen) sendSignal(pid, "SIGCONT");
  });
}
