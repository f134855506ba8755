import { numberOfSignal } from "../common/signals.js";
import { type Failure, RENDEZVOUS_LIMITS } from "./protocol.js";

/** Puts the root cause first: ranks that fell by themselves come before those they brought down, then by time. */
export function rootCauseFirst(failures: Iterable<Failure>): Failure[] {
  const all = [...failures];
  // A rank that finished early is suspected only if nothing else explains the failure.
  const hasPrimary = all.some(({ secondary }) => !secondary);
  return all
    .filter(({ exitCode, secondary, leftGroup }) => !(hasPrimary && secondary && (exitCode === 0 || leftGroup)))
    .sort((a, b) => Number(a.secondary ?? false) - Number(b.secondary ?? false) || a.time - b.time)
    .slice(0, RENDEZVOUS_LIMITS.failures);
}

/** The worker's own code, or the shell's 128 + N for a signal. */
export function exitCodeOf({ exitCode, signal }: Failure): number {
  if (exitCode !== undefined && exitCode > 0 && exitCode < 256) return exitCode;
  const number = numberOfSignal(signal);
  return number === undefined ? 1 : 128 + number;
}

/** One line, such as `rank 3 (gpu-07, pid 4112) exited with code 42`. */
export function describeFailure(failure: Failure): string {
  const { kind, rank, host, pid, signal, exitCode, message, secondary, guess } = failure;
  if (kind === "node") return message;
  const who = `${rank === undefined ? "a worker" : `rank ${rank}`} (${host}${pid === undefined ? "" : `, pid ${pid}`})`;
  if (kind === "hang") return `${who} hung${guess ? " (a guess)" : ""}`;
  if (signal !== undefined) return `${who} was killed by ${signal}`;
  if (failure.leftGroup) return `${who} destroyed its process group while other ranks still needed it`;
  if (exitCode === 0) return `${who} exited with code 0 while other ranks still needed it`;
  if (exitCode !== undefined) return `${who} exited with code ${exitCode}`;
  return secondary ? `${who} lost a peer` : `${who} failed`;
}
