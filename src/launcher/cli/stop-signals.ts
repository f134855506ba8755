// When a signal means "stop", for every command that runs for as long as a job does.
import { constants } from "node:os";
import { isatty } from "node:tty";
import type { AgentLog } from "../logs/agent-log.js";

/** Under `npm run`, one Ctrl-C arrives twice: from the terminal, and again from npm. */
const ECHO_MS = 250;
const FLUSH_MS = 2000;

export interface StopSignals {
  signals: readonly NodeJS.Signals[];
  /** Whether the user listed them with `--signals-to-handle`. Undefined for a command that has no such flag. */
  areChosen?: boolean;
}

/** Calls `onStop` for each request to stop, and ignores a hang-up under nohup. Returns the way to stop listening. */
export function onStopSignals(
  { signals, areChosen }: StopSignals,
  log: AgentLog,
  onStop: (signal: NodeJS.Signals) => void,
): () => void {
  // Node forgets that nohup had it ignore SIGHUP. What still shows is that nohup leaves no stream on the terminal.
  const hasTerminal = [0, 1, 2].some(isatty);
  const ignoresHangUp = !hasTerminal && !(areChosen && signals.includes("SIGHUP"));
  let heardAt = Number.NEGATIVE_INFINITY;
  const listener = (signal: NodeJS.Signals): void => {
    if (signal === "SIGHUP" && ignoresHangUp) {
      const advice = areChosen === undefined ? "" : " (list it in --signals-to-handle to stop on it)";
      log.info(`ignoring SIGHUP, since no terminal is attached${advice}`);
    } else if (!hasTerminal || performance.now() - heardAt > ECHO_MS) {
      heardAt = performance.now();
      onStop(signal);
    }
  };
  const heard = new Set<NodeJS.Signals>(ignoresHangUp ? [...signals, "SIGHUP"] : signals);
  for (const signal of heard) process.on(signal, listener);
  return () => {
    for (const signal of heard) process.off(signal, listener);
  };
}

/** After a signal, output that nobody is reading must not keep the process alive for long. */
export function abandonOutputSoon(exitCode: number): void {
  setTimeout(() => {
    // Node's exit waits for its I/O threads, and one of them may be blocked for good. A signal waits for nothing.
    if (!process.getActiveResourcesInfo().some((kind) => kind.startsWith("FSReq"))) process.exit(exitCode);
    const signal = exitCode === 128 + constants.signals.SIGINT ? "SIGINT" : "SIGTERM";
    process.removeAllListeners(signal).kill(process.pid, signal);
  }, FLUSH_MS).unref();
}
