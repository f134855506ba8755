import { levels } from "pino";
import { orNothing } from "../../common/errors.js";
import type { AgentLog, LogFormat, LogLevel, LogRecord } from "../logs/agent-log.js";

const MAX_REMEMBERED = 1000;

/** Shows the agents' logs as one. They all report each restart and the outcome, which the user needs to read only once. */
export class MergedLog {
  /** For each message, how often each host has said it. */
  readonly #counts = new Map<string, Map<string, number>>();
  readonly #failed = new Set<string>();
  readonly #working = new Set<string>();

  /** `say` takes a line as it is, and `log` words it as an agent would. */
  constructor(
    private readonly format: LogFormat,
    private readonly leastShown: LogLevel,
    private readonly log: AgentLog,
    private readonly say: (line: string) => void,
  ) {}

  /** Returns false unless the line is an agent's. */
  take(host: string, line: string): boolean {
    const record: Partial<LogRecord & { name: string; event: string }> | undefined = line.startsWith('{"level":')
      ? orNothing(() => JSON.parse(line))
      : undefined;
    const level = levels.labels[record?.level ?? 0];
    if (record?.name !== "tsrun" || typeof record.msg !== "string" || !level || !(level in this.log)) return false;
    if (level === "error") this.#failed.add(host);
    if (record.event === "started") this.#working.add(host);
    if (record.event === "waiting") this.#working.delete(host);
    if (record.level! < (levels.values[this.leastShown] ?? Number.POSITIVE_INFINITY)) return true;
    if (this.format === "json") this.say(line);
    else if (this.#isNews(host, record.msg)) this.log[level as keyof AgentLog](`[${host}] ${record.msg}`);
    return true;
  }

  /** Whether that host's agent has said why it fails. */
  hasFailed(host: string): boolean {
    return this.#failed.has(host);
  }

  /** Whether that host's agent is in a generation, as opposed to waiting for one. */
  isWorking(host: string): boolean {
    return this.#working.has(host);
  }

  #isNews(host: string, message: string): boolean {
    const counts = this.#counts.get(message) ?? new Map<string, number>();
    const count = (counts.get(host) ?? 0) + 1;
    const isNews = count > Math.max(0, ...counts.values());
    this.#counts.set(message, counts.set(host, count));
    if (this.#counts.size > MAX_REMEMBERED) this.#counts.delete(this.#counts.keys().next().value!);
    return isNews;
  }
}
