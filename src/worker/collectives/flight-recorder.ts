// This process's last calls, in shared memory, so that another thread can read them while this one is stuck.
import { CALLS_KEPT as CAPACITY } from "../../rendezvous/monitoring/telemetry.js";
import type { DataType } from "../process-group.js";
import { type Call, DATA_TYPES, OPERATIONS, type Operation } from "./call.js";

const STATES = ["pending", "completed", "failed"] as const;
const SET_UP = -1;
const [CALL_COUNT, WAITED_MS, GENERATION, SET_UP_TICKET, FIRST_ENTRY] = [0, 1, 2, 3, 4];
const [SEQUENCE, OPERATION, LENGTH, TYPE, GROUP, STARTED_AT, FINISHED_AT, STATE, PEER, ENTRY_SIZE] = [
  0, 1, 2, 3, 4, 5, 6, 7, 8, 9,
];

export interface RecordedCall {
  /** Counts the group's collectives from 1, its set-up being 0. Sends and receives are counted apart, for each peer. */
  sequence: number;
  operation: Operation | "initProcessGroup";
  length: number;
  type: DataType;
  /** 0 for the whole job. A subgroup has the same number on all its members. */
  group: number;
  /** The job's rank of the other end of a send or a receive. */
  peer: number | undefined;
  /** In milliseconds since 1970. */
  startedAt: number;
  finishedAt: number | undefined;
  /** A call stays pending until the calling thread has seen it finish. */
  state: (typeof STATES)[number];
}

export interface FlightRecord {
  /** That of the latest set-up. */
  generation: number;
  /** Oldest first, and none from before that set-up. */
  calls: RecordedCall[];
}

/** Hand this to another thread, for `readFlightRecord`. */
export const flightRecorderMemory = new SharedArrayBuffer(8 * (FIRST_ENTRY + CAPACITY * ENTRY_SIZE));
const own = new Float64Array(flightRecorderMemory);
const { timeOrigin } = performance;

let observer: (now: number) => number;
let observeAt = Number.POSITIVE_INFINITY;

/** Calls `listener` as the next call starts, and then as the first starts after each time that it returns. */
export function observeCalls(listener: (now: number) => number): void {
  observer = listener;
  observeAt = 0;
}

/** Over the life of the process: calls started, and the time that they spent waiting for peers to make the same call. */
export function readTotals(): { calls: number; waitedMs: number } {
  return { calls: own[CALL_COUNT]!, waitedMs: own[WAITED_MS]! };
}

function entryOf(ticket: number): number {
  return FIRST_ENTRY + (ticket % CAPACITY) * ENTRY_SIZE;
}

/** Returns a ticket for `recordEnd`. Times are from `performance.now()`, and a collective's `peer` is -1. */
export function recordStart(call: Call, group: number, sequence: number, peer: number, now: number): number {
  if (now >= observeAt) observeAt = observer(now);
  const ticket = own[CALL_COUNT]!;
  const entry = entryOf(ticket);
  own[entry + SEQUENCE] = sequence;
  own[entry + OPERATION] = OPERATIONS.indexOf(call.operation);
  own[entry + LENGTH] = call.length;
  own[entry + TYPE] = DATA_TYPES.indexOf(call.type);
  own[entry + GROUP] = group;
  own[entry + PEER] = peer;
  own[entry + STARTED_AT] = timeOrigin + now;
  own[entry + STATE] = 0;
  own[CALL_COUNT] = ticket + 1;
  return ticket;
}

/** Setting a group up waits for every rank, as a collective does, so it is recorded as one. */
export function recordSetUp(generation: number, now: number): number {
  const call: Call = { operation: "barrier", length: 0, type: "uint8", op: undefined, root: undefined };
  const ticket = recordStart(call, 0, 0, -1, now);
  own[entryOf(ticket) + OPERATION] = SET_UP;
  own[SET_UP_TICKET] = ticket;
  own[GENERATION] = generation;
  return ticket;
}

export function recordEnd(ticket: number, state: "completed" | "failed", now: number, waitedMs: number): void {
  own[WAITED_MS]! += waitedMs;
  if (own[CALL_COUNT]! - ticket > CAPACITY) return;
  own[entryOf(ticket) + FINISHED_AT] = timeOrigin + now;
  own[entryOf(ticket) + STATE] = STATES.indexOf(state);
}

/** Takes no lock, so the oldest entry may be torn if the process is making calls meanwhile. */
export function readFlightRecord(memory: SharedArrayBuffer = flightRecorderMemory): FlightRecord {
  const numbers = new Float64Array(memory).slice();
  const callCount = numbers[CALL_COUNT]!;
  const kept = Math.min(callCount - numbers[SET_UP_TICKET]!, CAPACITY);
  const calls = Array.from({ length: kept }, (_, index): RecordedCall => {
    const field = (offset: number): number => numbers[entryOf(callCount - kept + index) + offset]!;
    const state = STATES[field(STATE)]!;
    return {
      sequence: field(SEQUENCE),
      operation: field(OPERATION) === SET_UP ? "initProcessGroup" : OPERATIONS[field(OPERATION)]!,
      length: field(LENGTH),
      type: DATA_TYPES[field(TYPE)]!,
      group: field(GROUP),
      peer: field(PEER) < 0 ? undefined : field(PEER),
      startedAt: field(STARTED_AT),
      finishedAt: state === "pending" ? undefined : field(FINISHED_AT),
      state,
    };
  });
  return { generation: numbers[GENERATION]!, calls };
}
