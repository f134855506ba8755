import { readdirSync, readFileSync, statSync, truncateSync } from "node:fs";
import { orNothing } from "../../common/errors.js";
import type { WorkerMessage } from "../../rendezvous/agent-channel/messages.js";
import { callsSchema } from "../../rendezvous/monitoring/messages.js";
import type { Call, MainThread } from "../../rendezvous/monitoring/telemetry.js";
import type { WorkerProcess } from "../processes/worker-process.js";
import { readProc } from "../read-proc.js";
import { framesInDump, shortenStack, threadsInDump } from "./exit-messages.js";

const FRAMES_SHOWN = 24;
const MAX_FRAME_LENGTH = 240;
/** After this long, its thread is taken to be locked out by native code. */
const THREAD_ANSWERS_WITHIN_MS = 700;
const DUMP_WITHIN_MS = 1000;

/** Resolves to whether the condition came true in time. */
export type WaitUntil = (condition: () => boolean, timeoutMs: number) => Promise<boolean>;

/** What our module in one Python worker has told the agent. Times are from the agent's `clock`. */
export class PythonWatch {
  callCount = 0;
  /** When it started or last made a collective, on the wall clock. */
  lastHeardAt = 0;
  /** It has destroyed its process group, and not because of an error. */
  hasLeft = false;
  /** Under a wrapper script, this is not the worker's own. */
  #pid: number | undefined;
  #dumps = false;
  #threadId: number | undefined;
  #waitingSince: number | undefined;
  #described: { calls: Call[]; at: number; isCurrent: boolean } | undefined;
  #answer: { question: number; frames: string[] } | undefined;

  constructor(
    private readonly process: WorkerProcess,
    private readonly stackFile: string,
    private readonly clock: () => number,
  ) {}

  get isPresent(): boolean {
    return this.#pid !== undefined;
  }

  /** Any program can write to the channel, so nothing in a message is taken on trust. */
  hear(message: WorkerMessage): void {
    if (message.type === "pythonStarted" || message.type === "collectives") this.lastHeardAt = Date.now();
    if (message.type === "pythonStarted" && Number.isSafeInteger(message.pid) && message.pid > 0) {
      [this.#pid, this.#dumps, this.#threadId] = [message.pid, message.dumps, undefined];
      this.hasLeft = false;
    } else if (message.type === "pythonListening" && Number.isSafeInteger(message.threadId)) {
      this.#threadId = message.threadId;
    } else if (message.type === "collectives" && Number.isSafeInteger(message.count)) {
      if (message.count !== this.callCount) this.#described = undefined;
      else if (this.#described) this.#described.isCurrent = false;
      this.callCount = message.count;
      this.hasLeft = message.hasLeft === true;
      this.#waitingSince = message.isWaiting ? this.clock() : undefined;
    } else if (message.type === "calls") {
      this.#described = { calls: callsSchema.safeParse(message.calls).data ?? [], at: this.clock(), isCurrent: true };
    } else if (message.type === "answer" && Array.isArray(message.frames)) {
      this.#answer = message;
    }
  }

  /**
   * The calls as last described, and the age of the oldest that is unfinished. A call that timed out has ended too,
   * so for a worker that `hasFailed` it still counts as unfinished.
   */
  calls(now: number, hasFailed: boolean): { calls: Call[]; pendingMs: number | undefined } {
    const waitedMs = this.#waitingSince === undefined ? undefined : now - this.#waitingSince;
    if (!this.#described) return { calls: [], pendingMs: waitedMs };
    const { calls: described, at, isCurrent } = this.#described;
    const calls = described.map((call) => ({
      ...call,
      // A call that only the stack shows has no time of its own.
      ageMs: call.isPending ? Math.max(call.ageMs + now - at, waitedMs ?? 0) : call.ageMs + now - at,
      isPending: call.isPending && (isCurrent || hasFailed),
    }));
    const pendingMs = calls.find(({ isPending }) => isPending)?.ageMs;
    return { calls, pendingMs: pendingMs ?? (isCurrent ? undefined : waitedMs) };
  }

  async mainThread(question: number, withCalls: boolean, waitUntil: WaitUntil): Promise<MainThread | undefined> {
    const frames = (await this.#askThread(question, withCalls, waitUntil)) ?? (await this.#askForDump(waitUntil));
    if (frames.length === 0) return undefined;
    const shown = shortenStack(frames, FRAMES_SHOWN).map((frame) => String(frame).slice(0, MAX_FRAME_LENGTH));
    return { state: "python", stack: shown.join("\n"), resources: "" };
  }

  async #askThread(question: number, withCalls: boolean, waitUntil: WaitUntil): Promise<string[] | undefined> {
    if (this.#threadId === undefined) return undefined;
    this.process.send({ type: "question", question, withCalls });
    const hasAnswered = (): boolean => (this.#answer?.question ?? 0) >= question;
    return (await waitUntil(hasAnswered, THREAD_ANSWERS_WITHIN_MS)) ? this.#answer?.frames : undefined;
  }

  async #askForDump(waitUntil: WaitUntil): Promise<string[]> {
    const pid = this.#pid!;
    // If the script has closed the file, the dump would go into whichever file of its own has that descriptor now.
    // And a wrapper's Python may have gone, or have numbered itself in another namespace.
    if (!this.#dumps || !this.process.isRunning || !hasOpen(pid, this.stackFile)) return [];
    orNothing(() => truncateSync(this.stackFile));
    // Linux gives a signal to the thread by whose id it was sent.
    const hasThread = readProc(pid, `task/${this.#threadId}/stat`) !== "";
    orNothing(() => process.kill(hasThread ? this.#threadId! : pid, "SIGURG"));
    let dump = "";
    const hasSettled = (): boolean => {
      const before = dump;
      dump = orNothing(() => readFileSync(this.stackFile, "utf8")) ?? "";
      return dump !== "" && dump === before;
    };
    await waitUntil(hasSettled, DUMP_WITHIN_MS);
    return framesInDump(threadsInDump(dump).at(-1) ?? "");
  }
}

function hasOpen(pid: number, file: string): boolean {
  const identify = (path: string): string | undefined => {
    const stats = orNothing(() => statSync(path));
    return stats && `${stats.dev} ${stats.ino}`;
  };
  const wanted = identify(file);
  const descriptors = orNothing(() => readdirSync(`/proc/${pid}/fd`)) ?? [];
  return wanted !== undefined && descriptors.some((fd) => identify(`/proc/${pid}/fd/${fd}`) === wanted);
}
