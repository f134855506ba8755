import { hostname } from "node:os";
import { within } from "../../common/deadline.js";
import type { Failure } from "../../rendezvous/protocol.js";
import { STREAMS, type StreamName } from "../logs/console-sink.js";
import { type RecordedError, readErrorFile } from "../logs/error-file.js";
import { logDisk } from "../logs/log-file.js";
import { DISK_WAIT_MS, type WorkerFiles } from "../logs/log-folder.js";
import { OutputRelay, type Relay } from "../logs/output-relay.js";
import { expandPrefix, isPlain, routeOf } from "../logs/routing.js";
import { TerminalRelay } from "../logs/terminal-relay.js";
import type { Environment } from "../options/launch-options.js";
import { workerArguments } from "./command.js";
import { generationEnvironment, nodeEnvironment, type Placement } from "./environment.js";
import { judgeExit } from "./failure.js";
import type { NodeContext } from "./node-context.js";
import { Suspension } from "./suspension.js";
import { type Exit, type ProcessSpec, WorkerProcess } from "./worker-process.js";

export interface WorkerStart {
  localRank: number;
  placement: Placement;
  files: WorkerFiles;
  /** Laid over the usual variables. */
  env: Environment;
  /** A process that is waiting for a rank, to be used in place of a new one. */
  standby: WorkerProcess | undefined;
}

/** A process that fills one local rank. Its global rank can change while it lives. */
export class Worker {
  readonly localRank: number;
  readonly process: WorkerProcess;
  readonly suspension: Suspension;
  readonly #files: WorkerFiles;
  readonly #spec: ProcessSpec;
  readonly #relays: Record<StreamName, Relay>;
  #rank = 0;

  constructor(
    private readonly node: NodeContext,
    { localRank, placement, files, env: extraEnv, standby }: WorkerStart,
  ) {
    const { config, consoles, log } = node;
    const { options, command } = config;
    this.localRank = localRank;
    this.#files = files;
    const terminals = STREAMS.filter(
      (stream) => command.isPython && consoles[stream].isTerminal && isPlain(routeOf(options, localRank, stream)),
    );
    const relay = (stream: StreamName): Relay =>
      terminals.includes(stream)
        ? new TerminalRelay(consoles[stream])
        : new OutputRelay(stream, routeOf(options, localRank, stream), files, consoles[stream], log);
    this.#relays = { stdout: relay("stdout"), stderr: relay("stderr") };
    this.rank = placement.firstRank + localRank;

    const args = workerArguments(options.args ?? [], localRank, options.localRankArg ?? false);
    const env = {
      ...nodeEnvironment(config, localRank),
      ...generationEnvironment(config, placement, localRank),
      TORCHELASTIC_ERROR_FILE: files.errorFile,
      TSRUN_TERMINAL_COLUMNS: this.#columnsForProgressBar(),
      ...extraEnv,
    };
    const commandLine = [...(node.binders[localRank] ?? []), command.program, ...command.leadingArgs, ...args];
    const { isNode } = command;
    this.#spec = { program: commandLine[0]!, args: commandLine.slice(1), env, cwd: config.cwd, isNode, terminals };
    standby?.assignRank(args, env);
    this.process = standby ?? new WorkerProcess(this.#spec, node);
    this.process.relayOutput(this.#relays);
    this.suspension = new Suspension(this.process);
  }

  /** Starts another process as this one was started, but with these variables. It can be offered as a standby. */
  startTwin(env: Environment): WorkerProcess {
    return new WorkerProcess({ ...this.#spec, env }, this.node);
  }

  /** Takes a suspended worker into the next generation. */
  resume(placement: Placement): void {
    this.rank = placement.firstRank + this.localRank;
    this.suspension.resume(generationEnvironment(this.node.config, placement, this.localRank));
  }

  get rank(): number {
    return this.#rank;
  }

  set rank(rank: number) {
    this.#rank = rank;
    for (const stream of STREAMS) {
      const relay = this.#relays[stream];
      if (relay instanceof OutputRelay) relay.prefix = this.#prefixOf(stream);
    }
  }

  /** The members of a `Failure` that say whose it is. */
  get identity(): { rank: number; localRank: number; host: string; pid: number | undefined } {
    return { rank: this.rank, localRank: this.localRank, host: hostname(), pid: this.process.pid };
  }

  async failureIn(exit: Exit): Promise<Failure | undefined> {
    const recorded = exit.exitCode === 0 ? undefined : await this.#readErrorFile();
    const { isPython, program } = this.node.config.command;
    const interpreter = isPython ? program : undefined;
    const verdict = judgeExit(exit, recorded, this.#relays.stderr.tail, { interpreter });
    const errorFile = recorded && this.#files.keepsErrorFile ? this.#files.errorFile : undefined;
    return verdict && { kind: "worker", ...this.identity, ...verdict, errorFile };
  }

  async #readErrorFile(): Promise<RecordedError | undefined> {
    const { errorFile, keepsErrorFile } = this.#files;
    const read = async (): Promise<RecordedError | undefined> => readErrorFile(errorFile);
    const reading = keepsErrorFile ? logDisk.run(read) : read();
    return within(reading, errorFile, { timeoutMs: DISK_WAIT_MS }).catch(() => undefined);
  }

  #prefixOf(stream: StreamName): string {
    const { options, role } = this.node.config;
    return expandPrefix(routeOf(options, this.localRank, stream).prefixTemplate, role, this.rank, this.localRank);
  }

  /** The room that a worker on a pipe has for a bar, if its stderr leads to a terminal and to no file. */
  #columnsForProgressBar(): string | undefined {
    const { toConsole, toFile } = routeOf(this.node.config.options, this.localRank, "stderr");
    const { isTerminal, size } = this.node.consoles.stderr;
    // Under --hosts, the terminal is at the other end of ssh, and the command there has passed on its width.
    const width = isTerminal ? size.columns || 80 : Number(this.node.config.env.TSRUN_TERMINAL_COLUMNS);
    const columns = width - this.#prefixOf("stderr").length;
    return toConsole && !toFile && columns > 0 ? String(columns) : undefined;
  }
}
