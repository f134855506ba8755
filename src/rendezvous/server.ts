import { randomUUID } from "node:crypto";
import { EventEmitter, once } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import type { WebSocket } from "ws";
import { type WaitOptions, within } from "../common/deadline.js";
import { listOf } from "../common/wording.js";
import { Listener, type ListenOptions } from "../store/connection/listener.js";
import { reject } from "../store/connection/rejection.js";
import { StoreService } from "../store/server/service.js";
import { type Join, serveAgent } from "./agent-connection.js";
import { watchForSuspension } from "./awake-time.js";
import { CONTROL_PATH, serveControl } from "./control.js";
import { JobHost, type JobRecord, send } from "./job-host.js";
import { outcomeForBystander, SEPARATE_JOBS } from "./machine/second-job.js";
import { type Job, type Milestone, nameOf, newJob } from "./machine/state.js";
import { type JobSettings, type Outcome, RENDEZVOUS_LIMITS, RENDEZVOUS_PATH } from "./protocol.js";

/** Where a job's record lives so that another server can take over. */
export interface Journal {
  /** What the previous server left, if there was one. */
  initial?: JobRecord | undefined;
  /** Must reject unless this server is still the job's only one. The server then closes without announcing anything. */
  save(record: JobRecord): Promise<void>;
}

export interface RendezvousServerOptions extends ListenOptions {
  /** Set by an agent that hosts its own job: other ids are refused. Without it the server takes any number of jobs. */
  onlyJob?: string | undefined;
  /** With `onlyJob`: the host's own settings, so that they hold even if another node joins before it does. */
  settings?: JobSettings | undefined;
  /** With `onlyJob`, for a job of one node: the id of that node. Any other agent belongs to another job. */
  onlyNode?: string | undefined;
  /** For use with `onlyJob`. */
  journal?: Journal | undefined;
}

interface ServerEvents {
  milestone: [jobId: string, milestone: Milestone];
  /** The job's last node has gone, and its keys with it. */
  cleared: [jobId: string];
  /** The journal refused a write, so the server is closing. */
  deposed: [error: unknown];
}

const OUTCOMES_KEPT = 256;
const CLOSE_TRY_AGAIN = 1013;
const GENERATION_KEY = /^generation\/(\d+)\//;

/** The rendezvous, the store and the status routes, on one port. */
export class RendezvousServer extends EventEmitter<ServerEvents> {
  readonly #store = new StoreService();
  readonly #hosts = new Map<string, JobHost>();
  /** By run id, so that a node which was cut off hears how its job ended instead of starting it again. */
  readonly #outcomes = new Map<string, Outcome>();
  readonly #counters = { jobsStarted: 0, storeConnections: 0 };
  #listener!: Listener;
  #stopWatching!: () => void;

  /** Rejects with the system's own error if the address cannot be bound. */
  static async listen(options: RendezvousServerOptions): Promise<RendezvousServer> {
    const server = new RendezvousServer(options);
    server.#listener = await Listener.open(options, {
      onRequest: (request, response) => void server.#serveStatus(request, response),
      onConnection: (socket, path, jobId) => {
        if (path === RENDEZVOUS_PATH) serveAgent(socket, (join) => server.#findJob(jobId, join, socket));
        else if (path === CONTROL_PATH) serveControl(socket, () => server.#hostToControl(jobId));
        else server.#serveStore(socket, jobId);
      },
    });
    server.#stopWatching = watchForSuspension();
    return server;
  }

  private constructor(private readonly options: RendezvousServerOptions) {
    super();
    const initial = options.journal?.initial;
    if (initial?.outcome) this.#outcomes.set(initial.runId, initial.outcome);
  }

  get host(): string {
    return this.#listener.host;
  }

  get port(): number {
    return this.#listener.port;
  }

  /** The jobs that have nodes, by id. */
  jobs(): Map<string, Readonly<Job>> {
    return new Map([...this.#hosts].map(([id, host]) => [id, host.job]));
  }

  /** Resolves when every node has gone. A hosting agent closes its own client, awaits this, then closes the server. */
  async drained(options: WaitOptions): Promise<void> {
    const abandoned = new AbortController();
    const lastJobCleared = async (): Promise<void> => {
      while (this.#hosts.size > 0) await once(this, "cleared", { signal: abandoned.signal });
    };
    const stragglers = (): string => {
      const nodes = [...this.#hosts.values()].flatMap(({ job }) => [...job.nodes.values()]);
      return `${listOf(nodes.map(({ info }) => nameOf(info)))} to leave`;
    };
    await within(lastJobCleared(), stragglers, options).finally(() => abandoned.abort());
  }

  async close(): Promise<void> {
    for (const [jobId, host] of this.#hosts) this.#clear(jobId, host);
    this.#stopWatching();
    await this.#listener.close();
  }

  #serveStore(socket: WebSocket, jobId: string): void {
    this.#counters.storeConnections++;
    this.#store.serve(socket, jobId);
  }

  #hostToControl(jobId: string): JobHost {
    const host = this.#hosts.get(jobId);
    if (!this.options.token)
      throw new Error("this server has no token, so it takes no orders; set TSRUN_TOKEN for the job");
    if (!host) throw new Error(`this server has no job ${JSON.stringify(jobId)}`);
    return host;
  }

  /** Most servers never get a plain request, so they never load the routes. */
  async #serveStatus(request: IncomingMessage, response: ServerResponse): Promise<void> {
    try {
      const { serveStatus } = await import("./status/routes.js");
      await serveStatus(request, response, { token: this.options.token, hosts: this.#hosts, counters: this.#counters });
    } catch {
      response.writeHead(500, { "content-type": "text/plain" }).end("Status is unavailable: is the package whole?\n");
    }
  }

  #findJob(jobId: string, join: Join, socket: WebSocket): JobHost | undefined {
    const host = this.#hosts.get(jobId);
    if (host?.job.nodes.has(join.node.id)) return host;
    const outcome = join.progress && this.#outcomes.get(join.progress.runId);
    const { onlyNode = join.node.id } = this.options;
    if (onlyNode !== join.node.id) {
      reject(socket, `another port is needed, since a job of one node already runs on this one; ${SEPARATE_JOBS}`);
    } else if (outcome) {
      const isAnotherJob = join.settings.maxNodes === 1 && join.report.state !== "succeeded";
      send(socket, {
        type: "directive",
        directive: { kind: "end", outcome: outcomeForBystander(outcome, isAnotherJob) },
      });
      socket.close();
    } else if (this.options.onlyJob !== undefined && this.#outcomes.size > 0) {
      reject(socket, `job ${JSON.stringify(jobId)} has already ended`);
    } else if (host?.job.phase.name === "ended") {
      socket.close(CLOSE_TRY_AGAIN, "the previous job with this id is still ending");
    } else if (!host && this.#hosts.size >= RENDEZVOUS_LIMITS.jobs) {
      reject(socket, `the server is at its limit of ${RENDEZVOUS_LIMITS.jobs} jobs`);
    } else {
      return host ?? this.#openJob(jobId, join);
    }
    return undefined;
  }

  #openJob(jobId: string, join: Join): JobHost {
    const { journal, settings = join.settings } = this.options;
    const progress = journal?.initial ?? join.progress ?? { runId: randomUUID(), generation: 0, restarts: 0 };
    const host: JobHost = new JobHost(newJob(settings, progress), {
      save: journal?.save.bind(journal),
      onSaveFailed: (error) => {
        this.emit("deposed", error);
        void this.close();
      },
      onMilestone: (milestone) => this.#onMilestone(jobId, host, milestone),
      onEmpty: () => this.#clear(jobId, host),
    });
    this.#hosts.set(jobId, host);
    this.#counters.jobsStarted++;
    return host;
  }

  #onMilestone(jobId: string, host: JobHost, milestone: Milestone): void {
    if (milestone.type === "started") {
      this.#store.sweep(jobId, (key) => Number(GENERATION_KEY.exec(key)?.[1]) < milestone.generation);
    } else if (milestone.type === "ended") {
      this.#outcomes.set(host.job.runId, milestone.outcome);
      if (this.#outcomes.size > OUTCOMES_KEPT) this.#outcomes.delete(this.#outcomes.keys().next().value!);
    }
    this.emit("milestone", jobId, milestone);
  }

  #clear(jobId: string, host: JobHost): void {
    host.stop();
    this.#hosts.delete(jobId);
    this.#store.sweep(jobId, () => true);
    this.emit("cleared", jobId);
  }
}
