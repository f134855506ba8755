import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { orNothing } from "../../common/errors.js";
import { questionFileOf, type WatchdogReport } from "../../rendezvous/agent-channel/watchdog.js";
import type { Call, MainThread } from "../../rendezvous/monitoring/telemetry.js";

/** The agent's end of the files through which a Node worker's watchdog thread speaks. */
export class WatchdogFiles {
  #latest: { report: WatchdogReport; writtenAt: number } | undefined;

  constructor(private readonly file: string) {}

  /** Whether a watchdog has ever written, as one may under a wrapper script. */
  get exists(): boolean {
    return existsSync(this.file);
  }

  /** Gives the time of the worker's last collective, if a new report tells it. */
  read(onOurClock: (wallTime: number) => number): number | undefined {
    const report = this.exists && orNothing((): WatchdogReport => JSON.parse(readFileSync(this.file, "utf8")));
    if (!report || report.writtenAt === this.#latest?.report.writtenAt) return undefined;
    const writtenAt = onOurClock(report.writtenAt);
    this.#latest = { report, writtenAt };
    return report.quietMs === undefined ? undefined : writtenAt - report.quietMs;
  }

  calls(generation: number, now: number): Call[] {
    if (this.#latest?.report.generation !== generation) return [];
    const { report, writtenAt } = this.#latest;
    return report.calls.map((call) => ({ ...call, ageMs: call.ageMs + now - writtenAt }));
  }

  /** Whether the question could be put. */
  ask(question: number): boolean {
    return orNothing(() => writeFileSync(questionFileOf(this.file), String(question)) ?? true) ?? false;
  }

  /** An answer to a later question will do. */
  answerTo(question: number): MainThread | undefined {
    const { answer } = this.#latest?.report ?? {};
    return answer && answer.question >= question ? answer.mainThread : undefined;
  }
}
