import { type ChildProcess, spawn } from "node:child_process";
import { EventEmitter } from "node:events";
import { closeSync } from "node:fs";
import type { Socket } from "node:net";
import type { Readable } from "node:stream";
import { setTimeout as delay } from "node:timers/promises";
import { within } from "../../common/deadline.js";
import {
  type AgentMessage,
  CHANNEL_FD,
  CHANNEL_VARIABLE,
  createMessageReader,
  encodeMessage,
  type WorkerMessage,
} from "../../rendezvous/agent-channel/messages.js";
import type { StreamName } from "../logs/console-sink.js";
import type { OutputRelay } from "../logs/output-relay.js";
import type { Environment } from "../options/launch-options.js";
import { readProc } from "../read-proc.js";
import type { Guardian } from "./guardian.js";
import { OutputReader } from "./output-reader.js";
import type { PipeSupply } from "./pipes.js";
import { groupHasMembers, MARK_VARIABLE, sendSignal } from "./process-tree.js";
import { wouldDieOf } from "./signal-masks.js";

export interface ProcessSpec {
  program: string;
  args: string[];
  env: Environment;
  cwd: string;
  isNode: boolean;
}

export interface Exit {
  exitCode?: number;
  signal?: NodeJS.Signals;
  /** Why the process could not be started. */
  startError?: unknown;
  time: number;
  /** When the agent asked it to stop, if that was before it ended. */
  stoppedAt?: number;
  /** It died of a signal that the agent sent. */
  byAgent: boolean;
  /** What a Node worker said as it began to exit. */
  announced?: { exitCode: number; time: number };
}

interface ProcessEvents {
  output: [stream: StreamName];
  message: [message: WorkerMessage];
}

const STREAMS = ["stdout", "stderr"] as const;
/** What a worker leaves running, such as a `tee`, gets this long to finish. */
const STRAGGLER_MS = 200;
const DRAIN_MS = 2000;

/** One operating-system process and its descendants. It knows nothing of ranks or generations. */
export class WorkerProcess extends EventEmitter<ProcessEvents> {
  /** Resolves once nothing is left of it and its output has been passed on. Never rejects. */
  readonly exited: Promise<Exit>;
  #child: ChildProcess | undefined;
  #channel: Socket | undefined;
  #sources: Partial<Record<StreamName, number | Readable>> = {};
  #readers: OutputReader[] = [];
  #relays: OutputRelay[] = [];
  #isGone = false;
  #stoppedAt: number | undefined;
  #announced: Exit["announced"];
  #killTimer: NodeJS.Timeout | undefined;
  readonly #signalsSent = new Set<string>();
  /** Until a Node worker has its listeners, SIGUSR1 would open its debugger. */
  #heldSignals: Set<NodeJS.Signals> | undefined;

  constructor(
    public spec: ProcessSpec,
    private readonly guardian: Guardian,
    pipes: PipeSupply,
  ) {
    super();
    this.#heldSignals = spec.isNode ? new Set() : undefined;
    this.exited = this.#run(pipes);
  }

  get pid(): number | undefined {
    return this.#child?.pid;
  }

  get isRunning(): boolean {
    return this.#child?.pid !== undefined && this.#child.exitCode === null && this.#child.signalCode === null;
  }

  /** Until this is called, what the process writes stays in its pipes. */
  relayOutput(relays: Record<StreamName, OutputRelay>): void {
    for (const stream of STREAMS) {
      const source = this.#sources[stream];
      if (source) this.#readers.push(new OutputReader(source, relays[stream], () => this.emit("output", stream)));
    }
    this.#sources = {};
    this.#relays = Object.values(relays);
  }

  /** Has a standby run the script as if it had been started with these arguments and variables. */
  seat(args: string[], env: Environment): void {
    const unset = Object.keys(this.spec.env).filter((name) => env[name] === undefined);
    this.spec = { ...this.spec, env };
    const { [MARK_VARIABLE]: _outerMark, [CHANNEL_VARIABLE]: _outerChannel, ...set } = env;
    this.send({ type: "seat", args, set: set as Record<string, string>, unset });
  }

  send(message: AgentMessage): void {
    this.#channel?.write(encodeMessage(message));
  }

  /** Passes on a signal that is not meant to end the worker. Returns false, and sends nothing, if it would. */
  notify(signal: NodeJS.Signals): boolean {
    if (this.pid === undefined || this.#isGone) return true;
    if (this.#heldSignals) this.#heldSignals.add(signal);
    else if (wouldDieOf(readProc(this.pid, "status"), signal)) return false;
    else sendSignal(this.pid, signal);
    return true;
  }

  /** Signals the worker's process group, and kills it if it has not gone in time. Only the first call counts. */
  stop(signal: NodeJS.Signals, timeoutMs: number, onTimeout?: () => void): void {
    if (this.pid === undefined || this.#isGone || this.#stoppedAt !== undefined) return;
    this.#stoppedAt = Date.now();
    this.#signalsSent.add(signal);
    sendSignal(-this.pid, signal);
    sendSignal(-this.pid, "SIGCONT"); // A suspended process would never see it.
    this.#killTimer = setTimeout(() => {
      onTimeout?.();
      this.kill();
    }, timeoutMs);
  }

  kill(): void {
    if (this.pid === undefined || this.#isGone) return;
    clearTimeout(this.#killTimer);
    this.#stoppedAt ??= Date.now();
    this.#signalsSent.add("SIGKILL");
    void this.guardian.kill(this.pid);
  }

  async #run(pipes: PipeSupply): Promise<Exit> {
    const ending = await this.#start(pipes).catch((startError): Partial<Exit> => ({ startError }));
    const byAgent = this.#signalsSent.has(ending.signal ?? "");
    const exit: Exit = { ...ending, time: Date.now(), stoppedAt: this.#stoppedAt, byAgent };

    const channelClosed = new Promise((done) =>
      this.#channel?.closed === false ? this.#channel.on("close", done) : done(0),
    );
    const allClosed = Promise.all([...this.#readers.map((reader) => reader.closed), channelClosed]);
    const drain = (timeoutMs: number): Promise<unknown> => within(allClosed, "output", { timeoutMs }).catch(() => {});
    if (exit.stoppedAt !== undefined) await this.#letGroupStop();
    this.#isGone = true;
    clearTimeout(this.#killTimer);
    for (const reader of this.#readers) reader.finish();
    await drain(STRAGGLER_MS);
    if (this.pid !== undefined) await this.guardian.kill(this.pid);
    await drain(DRAIN_MS);

    for (const open of [...this.#readers, this.#channel]) open?.destroy();
    for (const unread of Object.values(this.#sources)) {
      if (typeof unread === "number") closeSync(unread);
      else unread.destroy();
    }
    for (const relay of this.#relays) relay.close();
    return { ...exit, announced: this.#announced };
  }

  /** A wrapper script dies at once, while the program under it may still be saving its work. */
  async #letGroupStop(): Promise<void> {
    const mayGoOn = (): boolean => !this.#signalsSent.has("SIGKILL") && groupHasMembers(this.pid!);
    // A shell's background jobs ignore SIGINT and SIGQUIT.
    if (!this.#signalsSent.has("SIGTERM")) sendSignal(-this.pid!, "SIGTERM");
    while (mayGoOn()) await delay(25);
  }

  async #start(supply: PipeSupply): Promise<Partial<Exit>> {
    const { program, args, env, cwd } = this.spec;
    const mark = this.guardian.newMark();
    const pipes = STREAMS.map(() => supply.take());
    try {
      this.#child = spawn(program, args, {
        cwd,
        env: { ...env, [MARK_VARIABLE]: mark, [CHANNEL_VARIABLE]: String(CHANNEL_FD) },
        detached: true,
        stdio: ["inherit", ...pipes.map((pipe) => pipe?.writeFd ?? "pipe"), "pipe"],
      });
    } finally {
      for (const [index, stream] of STREAMS.entries()) {
        if (pipes[index]) closeSync(pipes[index].writeFd);
        const source = pipes[index]?.readFd ?? this.#child?.[stream];
        if (source) this.#sources[stream] = source;
      }
    }
    const child = this.#child!;
    if (child.pid !== undefined) {
      this.guardian.watch(child.pid, mark);
      this.#listenTo(child.stdio[CHANNEL_FD] as Socket);
    }
    return new Promise((resolve, reject) => {
      child.on("error", reject);
      child.on("exit", (exitCode, signal) => resolve(signal ? { signal } : { exitCode: exitCode! }));
    });
  }

  #listenTo(channel: Socket): void {
    const read = createMessageReader<WorkerMessage>();
    const receive = (chunk: Buffer): void => {
      let messages: WorkerMessage[] = [];
      try {
        messages = read(chunk);
      } catch {
        channel.off("data", receive); // A program that knows nothing of us has its own use for the descriptor.
      }
      for (const message of messages) {
        if (message.type === "started") this.#releaseSignals();
        else if (message.type === "failing") this.#announced = message;
        this.emit("message", message);
      }
    };
    this.#channel = channel.on("data", receive).on("error", () => {});
  }

  #releaseSignals(): void {
    const held = this.#heldSignals ?? [];
    this.#heldSignals = undefined;
    for (const signal of held) this.notify(signal);
  }
}
