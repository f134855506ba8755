import type { Values } from "../process-group.js";

/** What native/collectives/binding.c exports. Engines and lanes are opaque, and must not be used once stopped or closed. */
export interface Addon {
  vectorInstructions: string;
  start(onFinished: () => void): unknown;
  stop(engine: unknown): void;
  openLane(engine: unknown, status: Int32Array, size: number): unknown;
  closeLane(engine: unknown, lane: unknown): void;
  attach(
    engine: unknown,
    lane: unknown,
    peer: number,
    socket: number,
    segment: number,
    ringBytes: number,
    side: number,
  ): void;
  submit(engine: unknown, lane: unknown, plan: Float64Array, input: Values, output: Values): void;
  /** Works for a millisecond at most, and returns whether another turn is worth taking. */
  takeTurn(engine: unknown, isIdle: boolean): boolean;
  /** Returns the descriptor of a file with no name in /dev/shm, with room for a ring in each direction. */
  createSegment(ringBytes: number): number;
}
