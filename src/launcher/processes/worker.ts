import { hostname } from "node:os";
import type { Failure } from "../../rendezvous/protocol.js";
import type { StreamName } from "../logs/console-sink.js";
import { readErrorFile } from "../logs/error-file.js";
import { OutputRelay } from "../logs/output-relay.js";
import { expandPrefix, routeOf } from "../logs/routing.js";
import type { Environment } from "../options/launch-options.js";
import { workerArguments } from "./command.js";
import { generationEnvironment, nodeEnvironment, type Placement } from "./environment.js";
import { judgeExit } from "./failure.js";
import type { NodeContext } from "./node-context.js";
import { Suspension } from "./suspension.js";
import { type Exit, WorkerProcess } from "./worker-process.js";

export type { NodeContext };

/** A process that fills one local rank. Its global rank can change while it lives. */
export class Worker {
  readonly process: WorkerProcess;
  readonly suspension: Suspension;
  readonly #errorFile: string;
  readonly #relays: Record<StreamName, OutputRelay>;
  #rank = 0;

  constructor(
    private readonly node: NodeContext,
    readonly localRank: number,
    placement: Placement,
    extraEnv: Environment,
    standby: WorkerProcess | undefined,
  ) {
    const { config, consoles, log } = node;
    const { options, command } = config;
    const files = node.logFolder.prepare(placement.restarts, localRank);
    const relay = (stream: StreamName): OutputRelay =>
      new OutputRelay(stream, routeOf(options, localRank, stream), files, consoles[stream], log);
    this.#relays = { stdout: relay("stdout"), stderr: relay("stderr") };
    this.#errorFile = files.errorFile;
    this.rank = placement.firstRank + localRank;

    const args = workerArguments(options.args ?? [], localRank, options.localRankArg ?? false);
    const env = {
      ...nodeEnvironment(config, localRank),
      ...generationEnvironment(config, placement, localRank),
      TORCHELASTIC_ERROR_FILE: files.errorFile,
      ...extraEnv,
    };
    const spec = { ...command, args: [...command.leadingArgs, ...args], env, cwd: config.cwd };
    standby?.seat(args, env);
    this.process = standby ?? new WorkerProcess(spec, node.guardian, node.pipes);
    this.process.relayOutput(this.#relays);
    this.suspension = new Suspension(this.process);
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
    const { options, role } = this.node.config;
    this.#rank = rank;
    for (const stream of ["stdout", "stderr"] as const) {
      const { prefixTemplate } = routeOf(options, this.localRank, stream);
      this.#relays[stream].prefix = expandPrefix(prefixTemplate, role, rank, this.localRank);
    }
  }

  /** The members of a `Failure` that say whose it is. */
  get identity(): { rank: number; localRank: number; host: string; pid: number | undefined } {
    return { rank: this.rank, localRank: this.localRank, host: hostname(), pid: this.process.pid };
  }

  failureIn(exit: Exit): Failure | undefined {
    const recorded = exit.exitCode === 0 ? undefined : readErrorFile(this.#errorFile);
    const verdict = judgeExit(exit, recorded, this.#relays.stderr.tail);
    const errorFile = recorded && this.node.logFolder.keptAt && this.#errorFile;
    return verdict && { kind: "worker", ...this.identity, ...verdict, errorFile };
  }
}
