import { setTimeout as delay } from "node:timers/promises";
import { execa } from "execa";
import { deferred, formatSeconds, within } from "../../common/deadline.js";
import { messageOf } from "../../common/errors.js";
import { AwakeTimer } from "../../rendezvous/awake-time.js";
import { exitStatusOf } from "../processes/exit-status.js";
import type { NodeContext } from "../processes/node-context.js";
import { MARK_VARIABLE } from "../processes/process-tree.js";

const FIRST_RETRY_MS = 1000;
const RETRY_FACTOR = 1.5;
const LAST_RETRY_MS = 30_000;
const OUTPUT_KEPT = 300;
/** For the last words of a check whose child still holds its pipes. */
const OUTPUT_WAIT_MS = 200;

/** Runs the user's `--health-check` command whenever the server asks, and again and again while it fails. */
export class HealthCheck {
  #current = new AbortController();
  #finished: Promise<unknown> = Promise.resolve();
  /** The last command's exit. One that is stuck in a driver outlives SIGKILL, and must not be joined by more. */
  #exited: Promise<unknown> = Promise.resolve();
  #failures = 0;

  constructor(
    private readonly node: NodeContext,
    private readonly command: string,
  ) {}

  /** `onResult` gets why the node is unhealthy, each time that it is, and then undefined. */
  start(onResult: (fault: string | undefined) => void): void {
    this.#current.abort();
    this.#current = new AbortController();
    const { signal } = this.#current;
    this.#finished = this.#finished.then(() => this.#repeat(onResult, signal)).catch(() => {});
  }

  /** The node has got into a generation, or is closing. */
  async stop(): Promise<void> {
    this.#failures = 0;
    this.#current.abort();
    await this.#finished;
  }

  async #repeat(onResult: (fault: string | undefined) => void, signal: AbortSignal): Promise<void> {
    for (;;) {
      signal.throwIfAborted();
      const fault = await this.#runOnce(signal).catch((error) => `could not be started: ${messageOf(error)}`);
      signal.throwIfAborted();
      onResult(fault && `its health check ${fault}`);
      if (fault === undefined) return;
      // A node that passes and fails by turns interrupts the job each time that it passes, so the pauses keep growing.
      await delay(Math.min(FIRST_RETRY_MS * RETRY_FACTOR ** this.#failures++, LAST_RETRY_MS), undefined, { signal });
      await within(this.#exited, "the health check", { signal });
    }
  }

  async #runOnce(signal: AbortSignal): Promise<string | undefined> {
    const { config, guardian, log } = this.node;
    const mark = guardian.newMark();
    const child = execa("/bin/sh", ["-c", this.command], {
      cwd: config.cwd,
      env: { ...config.env, LOCAL_WORLD_SIZE: `${config.workers}`, [MARK_VARIABLE]: mark },
      extendEnv: false,
      detached: true,
      stdin: "ignore",
      buffer: false,
      reject: false,
    });
    const { pid, stdout, stderr } = child;
    if (pid === undefined) throw new Error((await child).originalMessage);
    guardian.watch(pid, mark);
    log.debug(`the health check started with pid ${pid}`);

    let output = "";
    for (const stream of [stdout, stderr]) {
      stream.setEncoding("utf8").on("data", (text: string) => {
        output = (output + text).slice(-OUTPUT_KEPT);
      });
    }
    const timeoutMs = config.options.healthCheckTimeout * 1000;
    const ending = deferred<string | undefined>();
    const timer = new AwakeTimer(timeoutMs, () =>
      ending.resolve(`did not finish in ${formatSeconds(timeoutMs)} (--health-check-timeout)`),
    );
    this.#exited = exitStatusOf(child).then(({ exitCode: code, signal: killedBy }) => {
      ending.resolve(code === 0 ? undefined : killedBy ? `was killed by ${killedBy}` : `exited with code ${code}`);
    });
    try {
      const fault = await within(ending.promise, "the health check", { signal });
      if (fault === undefined) return undefined;
      await within(child, "its output", { timeoutMs: OUTPUT_WAIT_MS }).catch(() => {});
      const said = output.trim().replace(/\s+/g, " ");
      return said ? `${fault}: ${said}` : fault;
    } finally {
      timer.stop();
      await guardian.kill(pid);
      for (const stream of [stdout, stderr]) stream.destroy();
      child.unref();
    }
  }
}
