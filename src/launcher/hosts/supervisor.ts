// Runs on each host of `tsrun --hosts`. It starts the agent, passes signals on, and stops it if the connection is lost.
// It is a process apart from the agent so that it still listens while the agent is paused.

import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { hostname } from "node:os";
import { createInterface } from "node:readline";
import { execa, type ResultPromise } from "execa";
import { isLoopback } from "../../common/endpoint.js";
import { messageOf } from "../../common/errors.js";
import { numberOfSignal } from "../../common/signals.js";
import { validateJson } from "../../common/validate.js";
import { packageFile, packageVersion } from "../../package-file.js";
import { parseCommandLine, type RunCommand } from "../cli/parse-command-line.js";
import { resolveConfig } from "../options/config.js";
import { exitStatusOf } from "../processes/exit-status.js";
import { freezeFamily, sendSignal } from "../processes/process-tree.js";
import { HEARTBEAT_MS, MARKER, type Order, order, type Report, SILENCE_MS, SUPERVISOR_VARIABLE } from "./protocol.js";

/** An agent gets this long, beyond its workers' shutdown timeout, before it is killed. */
const EXIT_GRACE_MS = 10_000;

function say(report: Report): void {
  process.stdout.write(`${MARKER}${JSON.stringify(report)}\n`);
}

/** The address at which ssh reached this host. The name in the list may be an alias that only the user's machine knows. */
function ownAddress(): string {
  const address = process.env.SSH_CONNECTION?.split(" ")[2];
  return address && !isLoopback(address) ? address : hostname();
}

async function freePort(): Promise<number> {
  const server = createServer().listen(0);
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

class Supervisor {
  exitCode = 1;
  readonly #input = createInterface({ input: process.stdin });
  #args: string[] = [];
  #graceMs = EXIT_GRACE_MS;
  #agent: ResultPromise | undefined;
  #paused: number[] | undefined;
  /** Counted in ticks, so that a pause of this whole machine is not taken for silence. */
  #silentTicks = 0;

  async run(): Promise<void> {
    const ticker = setInterval(() => {
      if (!this.#paused && ++this.#silentTicks * HEARTBEAT_MS > SILENCE_MS) this.#input.close();
    }, HEARTBEAT_MS);
    for (const signal of ["SIGHUP", "SIGTERM"]) process.on(signal, () => this.#input.close());
    try {
      say({ type: "hello", version: packageVersion() });
      for await (const line of this.#input) await this.#obey(validateJson(order, line, "order from tsrun --hosts"));
    } catch (error) {
      say({ type: "problem", text: messageOf(error) });
    }
    clearInterval(ticker);
    process.stdin.destroy();
    await this.#stopAgent();
  }

  async #obey(message: Order): Promise<void> {
    this.#silentTicks = 0;
    if (message.type === "prepare") await this.#prepare(message.args, message.env);
    if (message.type === "start") this.#start(message.flags);
    if (message.type !== "signal") return;
    this.#resume();
    if (message.signal === "SIGTSTP") this.#pause();
    else this.#agent?.kill(message.signal as NodeJS.Signals);
  }

  /** The agent cannot pause itself here: with no shell above its process group, Linux discards its SIGTSTP. */
  #pause(): void {
    const pid = this.#agent?.pid;
    this.#paused = pid === undefined ? [] : freezeFamily({ leaders: [pid], marks: [], since: 0 });
  }

  #resume(): void {
    for (const pid of this.#paused ?? []) sendSignal(pid, "SIGCONT");
    this.#paused = undefined;
  }

  /** Finds what is missing here, such as the script, before any host has started anything. */
  async #prepare(args: string[], env: Record<string, string>): Promise<void> {
    const PATH = [env.PATH, process.env.PATH].filter(Boolean).join(":");
    Object.assign(process.env, env, { PATH });
    delete process.env[SUPERVISOR_VARIABLE];
    const { options, commandOptions } = parseCommandLine(args, process.env) as RunCommand;
    this.#graceMs += (await resolveConfig(options, { runPath: commandOptions.runPath })).shutdownMs;
    this.#args = args;
    say({ type: "ready", address: ownAddress(), port: await freePort() });
  }

  #start(flags: string[]): void {
    const args = [packageFile("dist/tsrun.js"), ...flags, ...this.#args];
    this.#agent = execa(process.execPath, args, {
      stdio: ["ignore", "inherit", "inherit"],
      reject: false,
      // In a session of its own, so that it and all its descendants can be paused as one family.
      detached: true,
      forceKillAfterDelay: false,
    });
    if (this.#agent.pid === undefined) this.#input.close();
    void exitStatusOf(this.#agent).then(({ exitCode, signal }) => {
      this.exitCode = exitCode ?? 128 + (numberOfSignal(signal) ?? 0);
      this.#input.close();
    });
  }

  async #stopAgent(): Promise<void> {
    const agent = this.#agent;
    if (!agent) return;
    this.#resume();
    agent.kill("SIGTERM");
    const timer = setTimeout(() => agent.kill("SIGKILL"), this.#graceMs);
    await agent;
    clearTimeout(timer);
  }
}

/** Resolves to the agent's exit code. */
export async function supervise(): Promise<number> {
  const supervisor = new Supervisor();
  await supervisor.run();
  return supervisor.exitCode;
}
