// The server's side of `torch.distributed.elastic.timer.FileTimerClient`: one line of JSON a request, on a named pipe.
import { constants, openSync, rmSync, statSync } from "node:fs";
import { Socket } from "node:net";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { execaSync } from "execa";
import * as z from "zod/mini";
import { MAX_TIMER_MS } from "../../common/deadline.js";
import { messageOf, orNothing } from "../../common/errors.js";
import type { Agent } from "../agent/agent.js";
import type { Environment } from "../options/launch-options.js";
import { readProc } from "../read-proc.js";

const MAX_TIMERS = 65_536;
const SIGKILL = 9;

/** A negative `expiration_time` releases the timer, and a `signal` of 0 or less sends none. */
const timerRequest = z.object({
  pid: z.int().check(z.minimum(2)),
  scope_id: z.string(),
  expiration_time: z.number(),
  signal: z.int(),
});
type TimerRequest = z.infer<typeof timerRequest>;

/** For TORCHELASTIC_ENABLE_FILE_TIMER=1: signals a process that outstays a deadline of its own setting. */
export class FileTimer {
  readonly #path: string;
  readonly #timers = new Map<string, NodeJS.Timeout>();
  #pipe: Socket | undefined;

  constructor(
    private readonly agent: Agent,
    scratchFolder: string,
  ) {
    const { env, cwd } = agent.config;
    this.#path = env.TORCHELASTIC_TIMER_FILE ? resolve(cwd, env.TORCHELASTIC_TIMER_FILE) : join(scratchFolder, "timer");
    agent
      .on("environment", (variables) => this.#offer(variables))
      .on("event", ({ type }) => type === "started" && this.#clearTimers())
      .on("close", () => this.#close());
  }

  #offer(env: Environment): void {
    env.TORCHELASTIC_TIMER_FILE = this.#path;
    try {
      if (!this.#pipe || !orNothing(() => statSync(this.#path))) this.#open();
    } catch (error) {
      this.agent.log.warn(`cannot make the pipe ${this.#path} for TORCHELASTIC_ENABLE_FILE_TIMER: ${messageOf(error)}`);
    }
  }

  /** A pipe that an earlier job left is replaced. Any other file is somebody's data, and makes `mkfifo` fail. */
  #open(): void {
    this.#close();
    if (orNothing(() => statSync(this.#path))?.isFIFO()) rmSync(this.#path);
    execaSync("mkfifo", ["-m", "600", this.#path], { timeout: 10_000 });
    // Open for writing too, so that it does not end each time that a client closes it.
    const fd = openSync(this.#path, constants.O_RDWR | constants.O_NONBLOCK);
    this.#pipe = new Socket({ fd, writable: false });
    createInterface({ input: this.#pipe })
      .on("line", (line) => this.#hear(line))
      .on("error", () => {});
  }

  #hear(line: string): void {
    const request = timerRequest.safeParse(orNothing(() => JSON.parse(line))).data;
    if (!request) return;
    const key = `${request.pid} ${request.scope_id}`;
    clearTimeout(this.#timers.get(key));
    this.#timers.delete(key);
    if (request.expiration_time < 0 || this.#timers.size >= MAX_TIMERS) return;
    const expire = (): void => {
      this.#timers.delete(key);
      this.#expire(request);
    };
    this.#timers.set(key, setTimeout(expire, Math.min(request.expiration_time * 1000 - Date.now(), MAX_TIMER_MS)));
  }

  #expire({ pid, scope_id: scope, signal }: TimerRequest): void {
    const worker = this.agent.workers.find((candidate) => candidate.process.pid === pid);
    // A process that died holding a timer may have passed its number on.
    if (!worker && !belongsToJob(pid, this.#path)) return;
    const message = `the timer ${JSON.stringify(scope)} of process ${pid} expired`;
    if (worker && signal === SIGKILL) {
      worker.process.kill();
      this.agent.reportFailure({ kind: "hang", ...worker.identity, message, time: Date.now() });
      return;
    }
    this.agent.log.warn(signal > 0 ? `${message}; sending it signal ${signal}` : message);
    if (signal > 0) orNothing(() => process.kill(pid, signal));
  }

  #clearTimers(): void {
    for (const timer of this.#timers.values()) clearTimeout(timer);
    this.#timers.clear();
  }

  #close(): void {
    this.#clearTimers();
    if (this.#pipe) orNothing(() => rmSync(this.#path));
    this.#pipe?.destroy();
    this.#pipe = undefined;
  }
}

/** Without /proc there is no telling, and the request is trusted. */
function belongsToJob(pid: number, pipe: string): boolean {
  return process.platform !== "linux" || readProc(pid, "environ").includes(`TORCHELASTIC_TIMER_FILE=${pipe}`);
}
