import { constants } from "node:os";
import { isatty } from "node:tty";
import type { Agent } from "../agent/agent.js";
import { COMMAND_DEFAULTS } from "../options/schema.js";
import { freezeFamily, sendSignal } from "../processes/process-tree.js";

export const PASSED_SIGNALS: NodeJS.Signals[] = ["SIGUSR1", "SIGUSR2"];
/** Under `npm run`, one Ctrl-C arrives twice: from the terminal, and again from npm. */
export const ECHO_MS = 250;

/** Installed before the agent exists, so that SIGUSR1 does not open the debugger meanwhile. */
export function holdPassedSignals(): void {
  for (const signal of PASSED_SIGNALS) process.on(signal, () => {});
}

/** `chosen` is `--signals-to-handle`. */
export function handleSignals(agent: Agent, chosen: NodeJS.Signals[] | undefined): void {
  const stopSignals = chosen ?? COMMAND_DEFAULTS.signalsToHandle;
  const hasTerminal = [0, 1, 2].some(isatty);
  let stoppedAt: number | undefined;

  const onStopSignal = (signal: NodeJS.Signals): void => {
    // Node forgets that nohup had it ignore SIGHUP. What still shows is that nohup leaves no stream on the terminal.
    if (signal === "SIGHUP" && !chosen && !hasTerminal) {
      agent.log.info("ignoring SIGHUP, since no terminal is attached (list it in --signals-to-handle to stop on it)");
    } else if (stoppedAt === undefined) {
      stoppedAt = performance.now();
      const hint = signal === "SIGINT" ? " (Ctrl-C again to kill them)" : "";
      agent.log.info(`received ${signal}; stopping the workers${hint}`);
      agent.stop(signal);
    } else if (signal === "SIGINT" || signal === "SIGQUIT") {
      if (!hasTerminal || performance.now() - stoppedAt > ECHO_MS) agent.kill();
    }
  };
  for (const signal of stopSignals) process.on(signal, onStopSignal);
  for (const signal of PASSED_SIGNALS)
    if (!stopSignals.includes(signal)) process.on(signal, () => agent.notify(signal));
  if (!stopSignals.includes("SIGHUP") && !hasTerminal) process.on("SIGHUP", () => {});
  if (!stopSignals.includes("SIGTSTP")) pauseWorkersOnCtrlZ(agent);
  // With the job over, nothing is left to stop but the wait for a slow reader of its output.
  agent.once("close", () => {
    for (const signal of stopSignals) process.off(signal, onStopSignal);
  });
}

/** Workers have sessions of their own, so the terminal's signal reaches only the agent. */
function pauseWorkersOnCtrlZ(agent: Agent): void {
  process.once("SIGTSTP", () => {
    const leaders = agent.workers.flatMap((worker) => (worker.process.isRunning ? worker.process.pid! : []));
    const frozen = freezeFamily({ leaders, marks: [], since: 0 });
    // With no listener left, this stops the agent as the shell expects, and returns after `fg` or `bg`.
    process.kill(process.pid, "SIGTSTP");
    for (const pid of frozen) sendSignal(pid, "SIGCONT");
    pauseWorkersOnCtrlZ(agent);
  });
}

/** Ends the process though some of its output has not been written. */
export function abandonOutput(exitCode: number): void {
  // Node's exit waits for its I/O threads, and one of them may be blocked for good. A signal waits for nothing.
  if (!process.getActiveResourcesInfo().some((kind) => kind.startsWith("FSReq"))) process.exit(exitCode);
  const signal = exitCode === 128 + constants.signals.SIGINT ? "SIGINT" : "SIGTERM";
  process.removeAllListeners(signal).kill(process.pid, signal);
}
