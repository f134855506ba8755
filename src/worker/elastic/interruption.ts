/** Ends the body's current run, so that it can be called again in the next generation. */
export class Interruption extends Error {
  override readonly name = "Interruption";
}

const RECOVERABLE = new Set(["Interruption", "PeerError", "TimeoutError", "StoreError"]);
const MAX_CAUSES = 8;

const worthRetrying = new WeakSet<Error>();

/** Has `error` lead to a recovery, which keeps the state in memory, although errors of its class do not. */
export function markRecoverable(error: Error): void {
  worthRetrying.add(error);
}

/** Whether the fault lies outside this process, even if the body wrapped it in an error of its own. */
export function isRecoverable(error: unknown): boolean {
  let cause = error;
  for (let depth = 0; cause instanceof Error && depth < MAX_CAUSES; depth++, cause = cause.cause) {
    if (RECOVERABLE.has(cause.name) || worthRetrying.has(cause)) return true;
  }
  return false;
}

const thrownByAll = new WeakSet<Error>();

/** Notes that every rank throws this error at once, so that no worker will be left to hold the last commit. */
export function markThrownByAll(error: Error): Error {
  thrownByAll.add(error);
  return error;
}

/** Ranks hold equal shares, so they also tend to run out of memory together, as when the job has shrunk. */
export function mayEndEveryRank(error: unknown): boolean {
  return error instanceof Error && (thrownByAll.has(error) || error.name === "OutOfMemoryError");
}
