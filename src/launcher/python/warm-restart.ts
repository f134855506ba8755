import { listOf } from "../../common/wording.js";
import type { WorkerMessage } from "../../rendezvous/agent-channel/messages.js";
import type { ImportStep } from "../../rendezvous/agent-channel/python-messages.js";
import type { Directive } from "../../rendezvous/protocol.js";
import type { Agent } from "../agent/agent.js";
import { workerArguments } from "../processes/command.js";
import type { Worker } from "../processes/worker.js";
import type { WorkerProcess } from "../processes/worker-process.js";

/** A worker that is importing, or has just started, gets the cores first. */
const QUIET_MS = 1000;
const MAX_STEPS = 10_000;

/** One local rank's imports, and the standby that repeats them. */
interface Plan {
  worker: Worker;
  /** Our module runs in the worker's own process, so it will be able to hold a standby back from the script. */
  canHaveStandby: boolean;
  steps: ImportStep[];
  stepsSent: number;
  standby?: WorkerProcess | undefined;
  timer?: NodeJS.Timeout | undefined;
  /** Why there is no standby, should one be needed now. */
  absence: string;
}

/** For `--warm-restart`: keeps a standby for each local rank, which imports what that rank's worker has imported. */
export class WarmRestart {
  readonly #plans = new Map<number, Plan>();
  /** By module: why importing it ahead spoiled a standby. */
  readonly #obstacles = new Map<string, string>();
  /** What has been logged in this generation. Most ranks have the same to say. */
  readonly #said = new Set<string>();
  #isWanted = false;

  constructor(private readonly agent: Agent) {
    agent
      .on("directive", (directive) => this.#follow(directive))
      .on("standby", (localRank, offer) => {
        offer.process = this.#take(localRank);
      })
      .on("worker", (worker) => {
        const absence = "its Python was not started directly, or did not load tsrun's module";
        this.#plans.set(worker.localRank, { worker, canHaveStandby: false, steps: [], stepsSent: 0, absence });
      })
      .on("message", (worker, message) => this.#hearWorker(this.#plans.get(worker.localRank)!, message))
      .on("close", () => this.#dismissAll());
  }

  #follow(directive: Directive): void {
    const { maxRestarts, maxNodes } = this.agent.config.settings;
    if (directive.kind === "run") {
      this.#said.clear();
      // A change of membership costs no restart, so it can come when none is left.
      this.#isWanted = directive.assignment.restarts < maxRestarts || maxNodes > 1;
    } else if (directive.kind === "end" || (directive.kind === "stop" && directive.final)) {
      this.#dismissAll();
    }
  }

  #take(localRank: number): WorkerProcess | undefined {
    const plan = this.#plans.get(localRank);
    if (!plan) return undefined;
    const { standby } = plan;
    clearTimeout(plan.timer);
    plan.standby = undefined;
    if (standby?.isRunning) return standby;
    this.#say(localRank, `starts cold: ${plan.absence}`);
    return undefined;
  }

  #hearWorker(plan: Plan, message: WorkerMessage): void {
    const { localRank, process } = plan.worker;
    if (message.type === "pythonStarted") {
      plan.canHaveStandby = message.pid === process.pid;
      plan.steps = [];
      if (plan.canHaveStandby) plan.absence = "the last generation ended too soon, or imported no installed package";
    } else if (message.type === "imported" || message.type === "importing") {
      if (message.type === "imported" && plan.steps.length < MAX_STEPS) plan.steps.push({ ...message.step });
      this.#preloadWhenQuiet(plan, message.type === "importing" || message.step?.module !== undefined);
    } else if (message.type === "warmStart") {
      this.#say(localRank, `starts warm${describePreloaded(message)}`);
    } else if (message.type === "coldStart") {
      this.#say(localRank, `starts cold: ${message.why}`);
    } else if (message.type === "lateDifference") {
      this.agent.log.warn(`local rank ${localRank} started warm, but ${message.why}; it is too late to start again`);
    }
  }

  #preloadWhenQuiet(plan: Plan, isBusy: boolean): void {
    if (plan.timer && !isBusy) return;
    clearTimeout(plan.timer);
    plan.timer = setTimeout(() => this.#preload(plan), QUIET_MS).unref();
  }

  #preload(plan: Plan): void {
    const { worker } = plan;
    plan.timer = undefined;
    if (!this.#isWanted || !plan.canHaveStandby || this.#plans.get(worker.localRank) !== plan) return;
    plan.standby ??= this.#startStandby(plan);
    const steps = plan.steps
      .slice(plan.stepsSent)
      .map((step) => ({ ...step, obstacle: this.#obstacles.get(step.module ?? "") ?? step.obstacle }));
    plan.stepsSent = plan.steps.length;
    const { command, options } = this.agent.config;
    const args = workerArguments(options.args ?? [], worker.localRank, options.localRankArg ?? false);
    plan.standby.send({ type: "preload", steps, arguments: [...command.leadingArgs, ...args] });
  }

  #startStandby(plan: Plan): WorkerProcess {
    const { worker } = plan;
    const standby = worker.startTwin({ ...worker.process.spec.env, TSRUN_PYTHON_STANDBY: "1" });
    plan.stepsSent = 0;
    standby.on("message", (message) => {
      if (plan.standby !== standby) return;
      if (message.type === "preloaded" && plan.stepsSent === plan.steps.length) {
        this.agent.log.debug(`the standby for local rank ${worker.localRank} is ready${describePreloaded(message)}`);
      } else if (message.type === "preloadSpoiled") {
        // An import cannot be undone, so a new standby stops short of it.
        this.#obstacles.set(message.module, message.obstacle);
        plan.standby = undefined;
        standby.kill();
        this.#preload(plan);
      }
    });
    void standby.exited.then(({ exitCode, signal }) => {
      if (plan.standby !== standby) return;
      plan.canHaveStandby = false;
      plan.absence = `its standby ended with ${signal ?? `code ${exitCode}`}`;
    });
    return standby;
  }

  #say(localRank: number, news: string): void {
    this.agent.log[this.#said.has(news) ? "debug" : "info"](`local rank ${localRank} ${news}`);
    this.#said.add(news);
  }

  #dismissAll(): void {
    this.#isWanted = false;
    for (const { timer, standby } of this.#plans.values()) {
      clearTimeout(timer);
      standby?.kill();
    }
  }
}

function describePreloaded({ packages, obstacle }: { packages: string[]; obstacle: string | null }): string {
  const imported = Array.isArray(packages) && packages.length > 0 ? listOf(packages, " and ") : "nothing";
  return `, with ${imported} imported${obstacle ? `; no more could be, since ${obstacle}` : ""}`;
}
