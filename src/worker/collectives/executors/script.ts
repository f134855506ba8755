// Runs plans without the addon, on the event loop. It sends the same bytes as native/collectives/stream.c, so a job
// can mix the two.
import Denque from "denque";
import type { Values } from "../../process-group.js";
import { type Connection, MAX_COPIED_BYTES } from "../../transport/connection.js";
import type { Link } from "../../transport/connector.js";
import { encodeHeader, HEADER_BYTES } from "../call.js";
import {
  CLEAR,
  DIVIDE,
  type Place,
  type Plan,
  REDUCE,
  SCRATCH_BYTES,
  SELF,
  type Transfer,
  WITH_HEADER,
} from "../plans/plan.js";
import * as state from "./executor.js";
import { reduceInto } from "./reduce.js";

const PIECE_BYTES = 64 << 10;
const NOTHING = new Uint8Array(0);

interface Task {
  plan: Plan;
  header: Uint8Array;
  buffers: Uint8Array[];
  sends: Cursor;
  receives: Cursor;
  /** The body of the current send is with the socket. */
  isLent?: boolean;
}

interface Cursor {
  /** Steps that are finished. */
  steps: number;
  /** Of the current step, its header included. */
  bytes: number;
}

const bytesOf = (values: Values): Uint8Array =>
  values.byteLength > 0 ? new Uint8Array(values.buffer, values.byteOffset, values.byteLength) : NOTHING;
const headerBytes = (step: Transfer): number => (step.flags & WITH_HEADER ? HEADER_BYTES : 0);

function view(task: Task, { buffer, offset }: Place, from: number, to: number): Uint8Array {
  return from === to ? NOTHING : task.buffers[buffer]!.subarray(offset + from, offset + to);
}

/** False once an array has been transferred or shrunk. In Node 20's optimised code, `length` can miss a transfer. */
function fits({ buffers }: Task, { source, target, bytes }: Transfer): boolean {
  const holds = ({ buffer, offset }: Place): boolean => offset + bytes <= buffers[buffer]!.byteLength;
  return holds(source) && holds(target);
}

function reductionAt({ plan }: Task, step: Transfer): Plan["reduction"] {
  const { type, op, divisor } = plan.reduction;
  return { type, op: op === "avg" && !(step.flags & DIVIDE) ? "sum" : op, divisor };
}

function workLocally(task: Task, step: Transfer): void {
  const [target, source] = [view(task, step.target, 0, step.bytes), view(task, step.source, 0, step.bytes)];
  if (step.flags & CLEAR) target.fill(0);
  else if (step.flags & REDUCE) reduceInto(reductionAt(task, step), target, target, source);
  else target.set(source);
}

function move(cursor: Cursor, step: Transfer, bytes: number): boolean {
  cursor.bytes += bytes;
  if (cursor.bytes === headerBytes(step) + step.bytes) {
    cursor.steps++;
    cursor.bytes = 0;
  }
  return bytes > 0;
}

class ScriptRunner implements state.Runner {
  readonly status = state.newStatus();
  readonly #connections = new Map<number, Connection>();
  readonly #scratch = new Uint8Array(SCRATCH_BYTES);
  /** Collects a header, or a piece to reduce, until it is whole. */
  readonly #staging = new Uint8Array(PIECE_BYTES);
  readonly #onProgress: () => void;
  readonly #tasks = new Denque<Task>();
  #waitingSince: number | undefined;

  constructor(onProgress: () => void) {
    this.#onProgress = onProgress;
  }

  attach(peer: number, { connection }: Link): void {
    this.#connections.set(peer, connection);
    connection.watch(() => {
      if (this.#advance()) this.#onProgress();
    });
  }

  submit(plan: Plan, input: Values, output: Values): void {
    const header = bytesOf(new Float64Array(encodeHeader(plan.call)));
    const buffers = [bytesOf(input), bytesOf(output), this.#scratch];
    this.#tasks.push({ plan, header, buffers, sends: { steps: 0, bytes: 0 }, receives: { steps: 0, bytes: 0 } });
    this.#advance();
  }

  close(): void {
    this.#tasks.clear();
    for (const connection of this.#connections.values()) connection.close();
  }

  /** Goes as far as it can, and returns whether the status changed. */
  #advance(): boolean {
    const before = this.#tasks.length;
    for (let task = this.#tasks.peekFront(); task && !this.status[state.FAULT]; task = this.#tasks.peekFront()) {
      const sent = this.#send(task);
      if (this.#receive(task) || sent) continue;
      if (task.sends.steps < task.plan.sends.length || task.receives.steps < task.plan.receives.length) break;
      // The process may exit as soon as the call completes, which would lose whatever the system has not yet taken.
      if (task.plan.sends.some(({ peer }) => this.#connections.get(peer)!.isWriting)) break;
      this.#tasks.shift();
      this.status[state.COMPLETED]!++;
    }
    return this.#tasks.length < before || this.status[state.FAULT] !== 0;
  }

  #fail(fault: number, { peer }: Transfer): false {
    if (!this.status[state.FAULT]) this.status.set([fault, peer], state.FAULT);
    return false;
  }

  #send(task: Task): boolean {
    const step = task.plan.sends[task.sends.steps];
    const connection = step && step.after <= task.receives.steps ? this.#connections.get(step.peer) : undefined;
    if (!step || !connection || connection.isWriting) return false;
    if (!fits(task, step)) return this.#fail(state.BAD_PLAN, step);
    const { closure } = connection;
    if (closure && (closure.wasWriting || !task.isLent)) return this.#fail(state.LINK_LOST, step);
    const head = task.sends.bytes < headerBytes(step) ? task.header : NOTHING;
    const body = view(task, step.source, 0, step.bytes);
    const isSmall = HEADER_BYTES + body.length <= MAX_COPIED_BYTES;
    if (isSmall || head.length > 0) {
      connection.write(head, isSmall ? body : NOTHING);
      return move(task.sends, step, head.length + (isSmall ? body.length : 0));
    }
    task.isLent = !task.isLent;
    if (task.isLent) connection.lend(body);
    return task.isLent || move(task.sends, step, body.length);
  }

  #receive(task: Task): boolean {
    const step = task.plan.receives[task.receives.steps];
    if (!step || step.after > task.sends.steps) return false;
    if (!fits(task, step)) return this.#fail(state.BAD_PLAN, step);
    if (step.peer === SELF) {
      workLocally(task, step);
      return move(task.receives, step, step.bytes);
    }
    const connection = this.#connections.get(step.peer);
    if (!connection) return false;
    const done = task.receives.bytes - headerBytes(step);
    const bytes = done < 0 ? this.#readHeader(task, step, connection) : this.#readBody(task, step, connection, done);
    if (bytes === 0 && connection.isClosed) return this.#fail(state.LINK_LOST, step);
    return move(task.receives, step, bytes);
  }

  #readHeader(task: Task, step: Transfer, connection: Connection): number {
    const done = task.receives.bytes;
    const bytes = connection.read(this.#staging.subarray(done, HEADER_BYTES));
    if (done + bytes < HEADER_BYTES) {
      this.#waitingSince ??= performance.now();
      return bytes;
    }
    if (this.#waitingSince) this.status[state.WAITED_MICROSECONDS]! += 1000 * (performance.now() - this.#waitingSince);
    this.#waitingSince = undefined;
    if (task.header.every((byte, index) => byte === this.#staging[index])) return bytes;
    this.status.set(new Int32Array(this.#staging.buffer, 0, HEADER_BYTES / 4), state.THEIR_HEADER);
    this.#fail(state.MISMATCH, step);
    return 0;
  }

  #readBody(task: Task, step: Transfer, connection: Connection, done: number): number {
    if (!(step.flags & REDUCE)) return connection.read(view(task, step.target, done, step.bytes));
    const from = done - (done % PIECE_BYTES);
    const to = Math.min(from + PIECE_BYTES, step.bytes);
    const bytes = connection.read(this.#staging.subarray(done - from, to - from));
    if (done + bytes < to) return bytes;
    reduceInto(
      reductionAt(task, step),
      view(task, step.target, from, to),
      view(task, step.source, from, to),
      this.#staging,
    );
    return bytes;
  }
}

export function scriptExecutor(onProgress: () => void): state.Executor {
  return { openRunner: () => new ScriptRunner(onProgress), isSafeWith: () => true, close: () => {} };
}
