import { setImmediate as nextTurn } from "node:timers/promises";
import { execa, type ResultPromise } from "execa";
import { packageFile } from "../../package-file.js";
import { killFamily, startTimeOf } from "./process-tree.js";

// A line on stdin adds a worker (+PID) or lists all that live. The input ends only if the agent dies, however that
// happens. A shell waits for that, since it costs a megabyte; Node starts only when there is work to do.
const WATCH = `trap '' HUP INT TERM QUIT USR1 USR2
while read -r line; do case $line in +*) workers="$workers $line" ;; *) workers=$line ;; esac; done
exec "$@" $workers`;

/** Sees to it that no worker, nothing that a worker started and no temporary file outlives the agent. */
export class Guardian {
  readonly #id: string;
  readonly #since: number;
  readonly #shell: ResultPromise;
  readonly #workers = new Map<number, string>();
  readonly #doomed = new Set<number>();
  #sweep: Promise<void> | undefined;
  #marks = 0;

  constructor(id: string, scratchFolder: string) {
    this.#id = id;
    this.#since = startTimeOf(process.pid);
    const reaper = [process.execPath, packageFile("dist/reaper.js"), `${id}.`, `${this.#since}`, scratchFolder];
    this.#shell = execa("/bin/sh", ["-c", WATCH, "tsrun-guardian", ...reaper], {
      detached: true,
      cwd: "/",
      env: { LD_LIBRARY_PATH: process.env.LD_LIBRARY_PATH },
      extendEnv: false,
      reject: false,
      stdin: "pipe",
      stdout: "ignore",
      stderr: "ignore",
    });
    this.#shell.stdin?.on("error", () => {});
  }

  /** A value for `MARK_VARIABLE` that no other worker has. */
  newMark(): string {
    return `${this.#id}.${this.#marks++}.`;
  }

  watch(pid: number, mark: string): void {
    this.#workers.set(pid, mark);
    this.#shell.stdin?.write(`+${pid}\n`);
  }

  /** Kills a worker, if it still lives, and whatever it started. Calls that come together share one search. */
  kill(pid: number): Promise<void> {
    this.#doomed.add(pid);
    this.#sweep ??= nextTurn().then(() => this.#killDoomed());
    return this.#sweep;
  }

  async killAll(): Promise<void> {
    await Promise.all([...this.#workers.keys()].map((pid) => this.kill(pid)));
  }

  /** Call it once there is nothing left to clean up. */
  async close(): Promise<void> {
    this.#shell.kill("SIGKILL");
    await this.#shell;
    // Node lets go of a child's handles at the end of the turn, so only the second of these is sure to come after.
    await nextTurn();
    await nextTurn();
  }

  #killDoomed(): void {
    const leaders = [...this.#doomed].filter((pid) => this.#workers.has(pid));
    this.#doomed.clear();
    this.#sweep = undefined;
    if (leaders.length === 0) return;
    killFamily({ leaders, marks: leaders.map((pid) => this.#workers.get(pid)!), since: this.#since });
    for (const pid of leaders) this.#workers.delete(pid);
    this.#shell.stdin?.write(`${[...this.#workers.keys()].join(" ")}\n`);
  }
}
