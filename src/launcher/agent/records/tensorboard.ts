import { hostname } from "node:os";
import { join } from "node:path";
import { metricsSchema } from "../../../rendezvous/monitoring/messages.js";
import type { AgentLog } from "../../logs/agent-log.js";
import { LogFile } from "../../logs/log-file.js";
import { encodeFileVersion, encodeScalars } from "./tensorboard-format.js";

/** A metric of this name is the horizontal axis, and no curve of its own. */
const STEP_METRIC = "step";

interface Run {
  file: LogFile | undefined;
  samples: number;
  /** The last that the script reported. */
  step: number | undefined;
}

/** Writes what this node's workers report as one TensorBoard run for each rank. */
export class TensorBoardWriter {
  readonly #fileName = `events.out.tfevents.${Math.floor(Date.now() / 1000)}.${hostname()}.${process.pid}`;
  readonly #runs = new Map<number, Run>();

  constructor(
    private readonly folder: string,
    private readonly log: AgentLog,
  ) {}

  /** Any program can write to a worker's channel, so `metrics` is checked. */
  add(rank: number, metrics: unknown): void {
    const reported = metricsSchema.safeParse(metrics).data?.map(([name, value]) => [name, Number(value)] as const);
    if (!reported) return;
    const isStep = ([name, value]: readonly [string, number]): boolean =>
      name === STEP_METRIC && Number.isSafeInteger(value) && value >= 0;
    const run = this.#runs.get(rank) ?? { file: undefined, samples: 0, step: undefined };
    this.#runs.set(rank, run);
    run.step = reported.find(isStep)?.[1] ?? run.step;
    const scalars = reported.filter((metric) => !isStep(metric));
    if (scalars.length === 0) return;
    run.file ??= new LogFile(join(this.folder, `rank_${rank}`, this.#fileName), this.log);
    if (run.samples === 0) run.file.write(encodeFileVersion(Date.now()));
    run.file.write(encodeScalars(Date.now(), run.step ?? run.samples, scalars));
    run.samples++;
  }

  /** Ranks change between generations. One that reports again goes on in the same file. */
  closeFiles(): void {
    for (const run of this.#runs.values()) {
      run.file?.close();
      run.file = undefined;
    }
  }
}
