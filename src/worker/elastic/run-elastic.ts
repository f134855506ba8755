import { checkNoMoreArguments, checkOptionNames, wholeNumber } from "../../common/arguments.js";
import { messageOf } from "../../common/errors.js";
import { agentChannel } from "../../rendezvous/agent-channel/client.js";
import { Checkpoints } from "../checkpoints/checkpoints.js";
import { commitCopies } from "../memory.js";
import type { ProcessGroup } from "../process-group.js";
import { hasJoinedAGroup, initProcessGroup } from "../setup/init-process-group.js";
import { checkState } from "../state/members.js";
import { type CommitResult, Committer } from "./committer.js";
import { Disk } from "./disk.js";
import { History } from "./history.js";
import { Interruption, isRecoverable, mayEndEveryRank } from "./interruption.js";
import { Requests } from "./requests.js";

export interface ElasticContext<State> {
  /** This generation's group. */
  group: ProcessGroup;
  /** The object given to `runElastic`, holding the last commit. Apart from shards, it is the same on every rank. */
  state: State;
  /** Makes `state` the point to come back to. Every rank calls it, equally often. */
  commit(): Promise<CommitResult>;
  /** Aborts when this generation is over. Pass it to any long wait of your own. */
  signal: AbortSignal;
}

export interface ElasticOptions {
  /** Read when it has a later state than any live rank. Written on preemption, at the end, and as `saveEvery` says. */
  checkpoints?: Checkpoints | undefined;
  /** Write a checkpoint every this many commits. */
  saveEvery?: number | undefined;
  /** The default limit for each collective call. */
  timeoutMs?: number | undefined;
}

export type ElasticBody<State, Result> = (context: ElasticContext<State>) => Result | Promise<Result>;

/**
 * Runs `body` on every rank until it returns. When a worker or node dies, leaves or joins, `body` is called again in
 * the same process, with a new group and the last committed state.
 */
export async function runElastic<State extends object, Result>(
  state: State,
  body: ElasticBody<State, Result>,
  options: ElasticOptions = {},
  ...extra: never[]
): Promise<Result> {
  if (typeof body !== "function") throw new TypeError("runElastic takes the state, then the function to run");
  checkState(state);
  checkOptions(options);
  checkNoMoreArguments("runElastic(state, body, options)", extra);
  // A replacement worker starts from the top of the script, so it would wait for survivors at that earlier group.
  const agent = agentChannel();
  const requests = new Requests(agent.connected && !hasJoinedAGroup() ? agent : undefined);

  const disk = options.checkpoints ? new Disk(options.checkpoints, state, options.saveEvery) : undefined;
  const history = new History(state, disk);
  let isJobOver = false;
  try {
    while (!requests.stopSignal) {
      const { signal } = requests.interruption;
      try {
        const result = await runGeneration(state, body, options, { history, requests, disk });
        isJobOver = true;
        return result;
      } catch (error) {
        if (!signal.aborted && !isRecoverable(error)) {
          if (mayEndEveryRank(error)) {
            await history.saveAlone().catch((cause) => console.error(`tsrun: ${messageOf(cause)}`));
          }
          throw error;
        }
        if (!requests.canRecover && !requests.stopSignal) throw error;
        const stopGuarding = disk?.guard();
        await requests.waitForNextGeneration(signal.aborted ? signal.reason : error);
        stopGuarding?.();
      }
    }
    await history.saveAlone();
  } finally {
    await disk?.close(isJobOver);
    requests.close();
    commitCopies.bytes = 0;
  }
  if (process.listenerCount(requests.stopSignal) === 0) process.kill(process.pid, requests.stopSignal);
  throw new Interruption(`stopped by ${requests.stopSignal} after ${history.count} commits`);
}

function checkOptions(options: ElasticOptions): void {
  checkOptionNames("runElastic", options, ["checkpoints", "saveEvery", "timeoutMs"]);
  const { checkpoints, saveEvery } = options;
  if (checkpoints && !(checkpoints instanceof Checkpoints)) {
    throw new TypeError("`checkpoints` must be a Checkpoints, such as new Checkpoints(folder)");
  }
  if (saveEvery === undefined) return;
  wholeNumber("saveEvery", saveEvery, 1);
  if (!checkpoints) throw new TypeError("saveEvery needs `checkpoints` to save to");
}

async function runGeneration<State extends object, Result>(
  state: State,
  body: ElasticBody<State, Result>,
  { timeoutMs }: ElasticOptions,
  { history, requests, disk }: { history: History; requests: Requests; disk: Disk | undefined },
): Promise<Result> {
  const { signal } = requests.interruption;
  const group = await initProcessGroup({ signal, timeoutMs });
  const abandon = (): void => {
    group.abort(signal.reason);
    void group.close();
  };
  signal.addEventListener("abort", abandon);
  try {
    signal.throwIfAborted();
    await history.agree(group);
    signal.throwIfAborted();
    const committer = new Committer(group, history, requests, disk);
    requests.isInBody = true;
    const result = await body({ group, state, commit: () => committer.commit(), signal });
    await committer.finish();
    return result;
  } catch (error) {
    group.abort(error);
    throw error;
  } finally {
    requests.isInBody = false;
    signal.removeEventListener("abort", abandon);
    await group.close();
  }
}
