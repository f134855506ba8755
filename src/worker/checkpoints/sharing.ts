import { hostname } from "node:os";
import { codeOf, messageOf } from "../../common/errors.js";
import type { ProcessGroup } from "../process-group.js";

type Outcome<T> = { value: T } | { failure: string; code: string | undefined };

/** A checkpoint could not be saved or restored. Every rank gets the same one. */
export class CheckpointError extends Error {
  override readonly name = "CheckpointError";
  /** The system's error code, such as `ENOSPC`, if there is one. */
  readonly code: string | undefined;

  constructor(message: string, code?: string) {
    super(message);
    this.code = code;
  }
}

/** File work whose result or failure all ranks must share. Without a group, this process is the only rank. */
export class Sharing {
  readonly rank: number;
  readonly worldSize: number;

  constructor(readonly group: ProcessGroup | undefined) {
    this.rank = group?.rank ?? 0;
    this.worldSize = group?.worldSize ?? 1;
  }

  /** Says something once for all ranks. */
  warn(message: string): void {
    if (this.rank === 0) console.error(`tsrun: ${message}`);
  }

  /** `task` completes the words "could not". */
  async onRank<T>(root: number, task: string, work: () => Promise<T>): Promise<T> {
    const own = this.rank === root ? await this.#attempt(task, work) : undefined;
    return unwrap(this.group ? await this.group.broadcastObject(own, { root }) : own!);
  }

  async onEveryRank<T>(task: string, work: () => Promise<T>): Promise<T[]> {
    const own = await this.#attempt(task, work);
    return (this.group ? await this.group.allGatherObject(own) : [own]).map(unwrap);
  }

  async #attempt<T>(task: string, work: () => Promise<T>): Promise<Outcome<T>> {
    try {
      return { value: await work() };
    } catch (error) {
      if (error instanceof CheckpointError) return { failure: error.message, code: error.code };
      const who = this.group ? `rank ${this.rank} (${hostname()}) ` : "";
      const code = codeOf(error);
      const advice = isDiskFull(error) ? "; earlier checkpoints are intact: free some space" : "";
      return { failure: `${who}could not ${task}: ${messageOf(error)}${advice}`, code };
    }
  }
}

export function isDiskFull(error: unknown): boolean {
  return codeOf(error) === "ENOSPC" || codeOf(error) === "EDQUOT";
}

function unwrap<T>(outcome: Outcome<T>): T {
  if ("failure" in outcome) throw new CheckpointError(outcome.failure, outcome.code);
  return outcome.value;
}
