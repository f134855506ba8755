import type { Values } from "../../process-group.js";
import type { Link } from "../../transport/connector.js";
import { HEADER_BYTES } from "../call.js";
import type { Plan } from "../plans/plan.js";

// Places in a stream's status, and kinds of fault, as in native/collectives/stream.h.
export const COMPLETED = 0;
export const WAITED_MICROSECONDS = 1;
export const FAULT = 2;
export const FAULT_PEER = 3;
export const THEIR_HEADER = 4;
export const LINK_LOST = 1;
export const MISMATCH = 2;
export const BAD_PLAN = 3;

export function newStatus(): Int32Array {
  return new Int32Array(new SharedArrayBuffer(4 * THEIR_HEADER + HEADER_BYTES));
}

/** Runs plans one after another over links of its own, and stops at the first fault. */
export interface Runner {
  /** Read it with `Atomics`: another thread may write it. */
  readonly status: Int32Array;
  /** Takes the link over. A step whose link has not been attached yet waits for it. */
  attach(peer: number, link: Link): void;
  /** The caller keeps all three alive until the call has completed or the runner is closed. */
  submit(plan: Plan, input: Values, output: Values): void;
  /** Once this returns, nothing touches the submitted arrays. */
  close(): void;
}

/** Made with a callback, which it calls from the event loop when a runner's status may have changed. */
export interface Executor {
  openRunner(size: number): Runner;
  /** False if transferring or shrinking the array in mid-call could crash a runner, which must then get a copy. */
  isSafeWith(values: Values): boolean;
  /** Its runners must have been closed. */
  close(): void;
}
