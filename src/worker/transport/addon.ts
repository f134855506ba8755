import type { Values } from "../process-group.js";

/** What native/collectives/binding.c exports. Drivers and streams are opaque, and must not be used once stopped or closed. */
export interface Addon {
  vectorInstructions: string;
  /** Whether a call keeps its arrays' memory allocated even if they are transferred. */
  pinsArrays: boolean;
  start(onFinished: () => void): unknown;
  stop(driver: unknown): void;
  openStream(driver: unknown, status: Int32Array, size: number): unknown;
  closeStream(driver: unknown, stream: unknown): void;
  attach(
    driver: unknown,
    stream: unknown,
    peer: number,
    socket: number,
    segment: number,
    ringBytes: number,
    side: number,
  ): void;
  /** Returns whether other calls were in flight. It may have finished those too, and tells nobody else. */
  submit(driver: unknown, stream: unknown, plan: Float64Array, input: Values, output: Values): boolean;
  /** Works for a millisecond at most, and returns whether another turn is worth taking. */
  takeTurn(driver: unknown, isIdle: boolean): boolean;
  /** Returns the descriptor of a file with no name in /dev/shm, with room for a ring in each direction. */
  createSegment(ringBytes: number): number;
}
