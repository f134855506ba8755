import type { ChildProcess } from "node:child_process";
import { EventEmitter } from "node:events";
import { closeSync } from "node:fs";
import type { Socket } from "node:net";
import { setTimeout as delay } from "node:timers/promises";
import { execa } from "execa";
import { within } from "../../common/deadline.js";
import {
  type AgentMessage,
  CHANNEL_FD,
  CHANNEL_VARIABLE,
  createMessageReader,
  encodeMessage,
  type WorkerMessage,
} from "../../rendezvous/agent-channel/messages.js";
import { AwakeTimer } from "../../rendezvous/awake-time.js";
import { type Consoles, STREAMS, type StreamName } from "../logs/console-sink.js";
import type { Relay } from "../logs/output-relay.js";
import type { Environment } from "../options/launch-options.js";
import { readProc } from "../read-proc.js";
import { DESCRIPTORS_TO_START, requireDescriptors } from "./descriptors.js";
import { exitStatusOf } from "./exit-status.js";
import type { Guardian } from "./guardian.js";
import { OutputReader, type OutputSource } from "./output-reader.js";
import type { PipeSupply } from "./pipes.js";
import { groupHasMembers, MARK_VARIABLE, sendSignal, wouldDieOf } from "./process-tree.js";
import { Terminal, type TerminalSupply } from "./terminals.js";

export interface ProcessSpec {
  program: string;
  args: string[];
  env: Environment;
  cwd: string;
  isNode: boolean;
  /** The streams on which the process is to find a terminal. */
  terminals?: StreamName[];
}

/** What an agent provides for starting processes. */
interface Supplies {
  guardian: Guardian;
  pipes: PipeSupply;
  terminals: TerminalSupply;
  consoles: Consoles;
}

export interface Exit {
  exitCode?: number;
  signal?: string;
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

/** What we use of execa's result. */
type Subprocess = ChildProcess & Promise<{ cause?: unknown }>;

interface ProcessEvents {
  output: [stream: StreamName];
  message: [message: WorkerMessage];
}

/** What a worker leaves running, such as a `tee`, gets this long to finish. */
const STRAGGLER_MS = 200;
const DRAIN_MS = 2000;

/** One operating-system process and its descendants. It knows nothing of ranks or generations. */
export class WorkerProcess extends EventEmitter<ProcessEvents> {
  /** Resolves once nothing is left of it and its output has been passed on. Never rejects. */
  readonly exited: Promise<Exit>;
  #child: Subprocess | undefined;
  #channel: Socket | undefined;
  #sources: Partial<Record<StreamName, OutputSource>> = {};
  readonly #cleanUps: (() => void)[] = [];
  #readers: OutputReader[] = [];
  #relays: Relay[] = [];
  #isGone = false;
  #stoppedAt: number | undefined;
  #announced: Exit["announced"];
  #killTimer: AwakeTimer | undefined;
  readonly #signalsSent = new Set<string>();
  /** Until a Node worker has its listeners, SIGUSR1 would open its debugger. */
  #heldSignals: Set<NodeJS.Signals> | undefined;

  constructor(
    public spec: ProcessSpec,
    private readonly supplies: Supplies,
  ) {
    super();
    this.#heldSignals = spec.isNode ? new Set() : undefined;
    this.exited = this.#run();
  }

  get pid(): number | undefined {
    return this.#child?.pid;
  }

  get isRunning(): boolean {
    return this.#child?.pid !== undefined && this.#child.exitCode === null && this.#child.signalCode === null;
  }

  /** Until this is called, what the process writes stays in its pipes. */
  relayOutput(relays: Record<StreamName, Relay>): void {
    for (const stream of STREAMS) {
      const source = this.#sources[stream];
      if (source) this.#readers.push(new OutputReader(source, relays[stream], () => this.emit("output", stream)));
    }
    this.#sources = {};
    this.#relays = Object.values(relays);
  }

  /** Has a standby run the script as if it had been started with these arguments and variables. */
  assignRank(args: string[], env: Environment): void {
    const unset = Object.keys(this.spec.env).filter((name) => env[name] === undefined);
    this.spec = { ...this.spec, env };
    const { [MARK_VARIABLE]: _outerMark, [CHANNEL_VARIABLE]: _outerChannel, ...set } = env;
    this.send({ type: "assignRank", args, set: set as Record<string, string>, unset });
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
    this.#killTimer = new AwakeTimer(timeoutMs, () => {
      onTimeout?.();
      this.kill();
    });
  }

  kill(): void {
    if (this.pid === undefined || this.#isGone) return;
    this.#killTimer?.stop();
    this.#stoppedAt ??= Date.now();
    this.#signalsSent.add("SIGKILL");
    void this.supplies.guardian.kill(this.pid);
  }

  async #run(): Promise<Exit> {
    const ending = await this.#start().catch((startError): Partial<Exit> => ({ startError }));
    const byAgent = this.#signalsSent.has(ending.signal ?? "");
    const exit: Exit = { ...ending, time: Date.now(), stoppedAt: this.#stoppedAt, byAgent };

    const channelClosed = new Promise((done) =>
      this.#channel?.closed === false ? this.#channel.on("close", done) : done(0),
    );
    const allClosed = Promise.all([...this.#readers.map((reader) => reader.closed), channelClosed]);
    const drain = (timeoutMs: number): Promise<unknown> => within(allClosed, "output", { timeoutMs }).catch(() => {});
    if (exit.stoppedAt !== undefined) await this.#letGroupStop();
    this.#isGone = true;
    this.#killTimer?.stop();
    for (const reader of this.#readers) reader.finish();
    await drain(STRAGGLER_MS);
    if (this.pid !== undefined) await this.supplies.guardian.kill(this.pid);
    await drain(DRAIN_MS);

    for (const open of [...this.#readers, this.#channel]) open?.destroy();
    for (const unread of Object.values(this.#sources)) {
      if (typeof unread === "number") closeSync(unread);
      else if (unread instanceof Terminal) closeSync(unread.readFd);
      else unread.destroy();
    }
    this.#sources = {};
    for (const cleanUp of this.#cleanUps) cleanUp();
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

  async #start(): Promise<Partial<Exit>> {
    const { program, args, env, cwd } = this.spec;
    const { guardian } = this.supplies;
    const mark = guardian.newMark();
    const writeFds: number[] = [];
    try {
      const outputs = this.#openOutputs(writeFds);
      requireDescriptors(DESCRIPTORS_TO_START + 2 * outputs.filter((output) => output === "pipe").length);
      // execa takes any descriptor, though its types list only the first ten.
      const [stdout, stderr] = outputs as [1, 2];
      this.#child = execa(program, args, {
        cwd,
        env: { ...env, [MARK_VARIABLE]: mark, [CHANNEL_VARIABLE]: String(CHANNEL_FD) },
        extendEnv: false,
        detached: true,
        stdio: ["inherit", stdout, stderr, "pipe"],
        buffer: false,
        reject: false,
      }) as unknown as Subprocess;
    } finally {
      for (const fd of writeFds) closeSync(fd);
    }
    const child = this.#child;
    if (child.pid === undefined) throw (await child).cause;
    guardian.watch(child.pid, mark);
    for (const stream of STREAMS) if (child[stream]) this.#sources[stream] = child[stream].pause();
    this.#listenTo(child.stdio[CHANNEL_FD] as Socket);
    // execa's own promise would also wait for descendants that have kept the channel open.
    return exitStatusOf(child);
  }

  /** What to give the process as stdout and stderr. `writeFds` gets those that are to be closed once it has them. */
  #openOutputs(writeFds: number[]): (number | "pipe")[] {
    const { pipes, consoles } = this.supplies;
    const { terminals = [] } = this.spec;
    const open = (stream: StreamName): number | "pipe" => {
      const terminal = terminals.includes(stream) ? this.#openTerminal(stream) : undefined;
      const pipe = terminal ?? pipes.take();
      if (pipe === undefined) return "pipe";
      this.#sources[stream] = terminal ?? pipe.readFd;
      if (!terminal) writeFds.push(pipe.writeFd);
      return pipe.writeFd;
    };
    const stderr = open("stderr");
    // One terminal for both keeps them in order, as a bar on stderr needs when lines are printed above it.
    const isShared = terminals.length === 2 && consoles.stdout === consoles.stderr && stderr !== "pipe";
    return [isShared ? stderr : open("stdout"), stderr];
  }

  #openTerminal(stream: StreamName): Terminal | undefined {
    const sink = this.supplies.consoles[stream];
    const terminal = this.supplies.terminals.take(sink.size);
    if (terminal === undefined) return undefined;
    const stopFollowing = sink.onResize(async () => {
      await terminal.resize(sink.size);
      if (this.isRunning) sendSignal(-this.pid!, "SIGWINCH");
    });
    this.#cleanUps.push(stopFollowing, () => terminal.close());
    return terminal;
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
