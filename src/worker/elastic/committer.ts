// A commit has two rounds. After the first, a rank knows that all have reached the commit, and accepts it: so no rank's
// part of a step is ever skipped. After the second, it knows that all have accepted: so its own death cannot undo it.
import type { ProcessGroup } from "../process-group.js";
import type { StateDict } from "../state/stateful.js";
import type { Disk } from "./disk.js";
import type { History } from "./history.js";
import { isRecoverable } from "./interruption.js";
import type { Requests } from "./requests.js";

export interface CommitResult {
  /** SIGUSR1, SIGTERM or SIGINT has reached some rank. True on every rank at the same commit. */
  preempted: boolean;
}

const PAUSED = "the job is changing size, or stopping";

/** Makes the commits of one generation. */
export class Committer {
  readonly #signal: AbortSignal;
  readonly #votes = new Int32Array(3);
  #isCommitting = false;
  #hasCommitted = false;

  constructor(
    private readonly group: ProcessGroup,
    private readonly history: History,
    private readonly requests: Requests,
    private readonly disk: Disk | undefined,
  ) {
    this.#signal = requests.interruption.signal;
  }

  async commit(): Promise<CommitResult> {
    const { group, history } = this;
    const count = history.count + 1;
    const { pause, preempted } = await this.#firstRound(count);
    try {
      await group.barrier();
      if (!this.#hasCommitted) this.requests.reportProgress();
      this.#hasCommitted = true;
      if (pause) await history.consolidate();
      if (preempted) await this.disk?.saveNow(group, count);
      else if (this.disk?.isDue(count)) await this.disk.saveInBackground(group, count);
      if (preempted) this.requests.save = false;
    } catch (error) {
      // The commit stands. The body meets the fault at its next call, after whatever it does for a committed step.
      if (!isRecoverable(error) && !this.#signal.aborted) throw error;
      group.abort(error);
    }
    if (pause) this.requests.interrupt(PAUSED);
    return { preempted };
  }

  /** Keeps every rank inside runElastic until all have finished, since one that had left could not help in a recovery. */
  async finish(): Promise<void> {
    const { pause } = await this.#firstRound(undefined);
    await this.disk?.saveLast(this.group, this.history.count);
    await this.group.barrier();
    // The next generation is already decided, and would start from nothing if the holders of the state left now.
    if (!pause) return;
    this.requests.interrupt(PAUSED);
    throw this.#signal.reason;
  }

  /** Accepts the state as commit number `count` once all ranks have arrived. A rank that has finished gives no count. */
  async #firstRound(count: number | undefined): Promise<CommitResult & { pause: boolean }> {
    if (this.#isCommitting) throw new Error("commit() was called again before it had resolved; await each call");
    this.#isCommitting = true;
    const votes = this.#votes;
    try {
      this.#signal.throwIfAborted();
      votes.set([Number(this.requests.pause), Number(this.requests.save), Number(count === undefined)]);
      // The state is walked while the slower ranks arrive.
      const [, live] = await Promise.all([this.group.allReduce(votes), count === undefined || this.history.flatten()]);
      const [pausing, preempted, finished] = votes as unknown as [number, number, number];
      if (finished > 0 && finished < this.group.worldSize) {
        throw new Error(
          `${finished} of ${this.group.worldSize} ranks left the body of runElastic after ${this.history.count} commits, ` +
            "while the others committed again; every rank must commit equally often",
        );
      }
      if (count !== undefined) await this.history.accept(count, live as StateDict);
      return { pause: pausing > 0, preempted: preempted > 0 };
    } finally {
      this.#isCommitting = false;
    }
  }
}
