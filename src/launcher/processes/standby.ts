import { nodeEnvironment } from "./environment.js";
import type { NodeContext } from "./node-context.js";
import { WorkerProcess } from "./worker-process.js";

/** Workers that are starting or recovering get the cores first. */
const START_DELAY_MS = 1000;

/** One spare Node process that has loaded our libraries, but none of the script, and can become any local rank. */
export class Standby {
  #process: WorkerProcess | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly node: NodeContext) {}

  /** Sees to it that there will be one, with `modules` loaded. */
  keepReady(modules: string[]): void {
    const { config, binders } = this.node;
    const { command, cwd, workers } = config;
    const args = command.standbyArgs;
    // With --numa-binding, no process can become any local rank: its memory would lie on the wrong node.
    if (!args || config.env.TSRUN_STANDBY === "0" || binders.length > 0 || this.#process) return;
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      // Node sizes its room for the process title by the arguments, so the real ones are given already.
      const spec = { ...command, args: [...args, ...(config.options.args ?? [])], cwd };
      const process = new WorkerProcess({ ...spec, env: nodeEnvironment(config, workers - 1) }, this.node);
      process.send({ type: "warmUp", modules });
      this.#process = process;
      void process.exited.then(() => {
        if (this.#process === process) this.#process = undefined;
      });
    }, START_DELAY_MS);
  }

  take(): WorkerProcess | undefined {
    const process = this.#process;
    this.#process = undefined;
    return process?.isRunning ? process : undefined;
  }

  async dismiss(): Promise<void> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#process?.kill();
    await this.#process?.exited;
  }
}
