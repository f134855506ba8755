import { messageOf } from "../../common/errors.js";
import type { Environment } from "../options/launch-options.js";
import type { Options } from "../options/schema.js";
import { UsageError } from "../options/usage-error.js";
import { type Allocation, findAllocation } from "./allocation.js";

export interface ScheduledOptions extends Options {
  /** Tells the user why the job has several nodes that no flag asked for. */
  origin?: string | undefined;
}

/** Fills in what the user left out from Slurm, mpirun or the like, if one of them started this agent. */
export async function withSchedulerDefaults(given: Options, env: Environment): Promise<ScheduledOptions> {
  try {
    const allocation = given.standalone ? undefined : findAllocation(env);
    return allocation ? await fillIn(given, allocation) : given;
  } catch (error) {
    given.signal?.throwIfAborted();
    throw new UsageError(messageOf(error));
  }
}

async function fillIn(given: Options, allocation: Allocation): Promise<ScheduledOptions> {
  const { agents, rank, crowding } = allocation;
  if (crowding && given.nnodes?.max !== agents) {
    throw new Error(
      `${crowding} (if you mean it, give --nnodes ${agents} for one job, or --standalone for a job each)`,
    );
  }
  const nnodes = given.nnodes ?? { min: agents, max: agents };
  // Agents that were each told to run alone must not share an id.
  if (nnodes.max === 1) return agents === 1 ? { rdzvId: allocation.jobId, ...given } : given;

  const hasOwnEndpoint = Boolean(given.rdzvEndpoint) || given.rdzvBackend?.startsWith("etcd");
  // As when a batch script runs one srun for each node, and tells them all where to meet.
  const isOneOfSeveralSteps = (hasOwnEndpoint || Boolean(given.masterAddr)) && (agents === 1 || agents < nnodes.min);
  const shared = isOneOfSeveralSteps ? allocation.sharedBySteps : undefined;
  const defaults: Options = { nnodes, rdzvId: shared?.id ?? allocation.jobId, token: allocation.token };
  if (!hasOwnEndpoint) defaults.masterPort = shared?.port ?? allocation.port;
  if (!hasOwnEndpoint && !given.masterAddr) {
    defaults.masterAddr = await allocation.firstHost(given.hostSuffix, given.signal);
    defaults.rdzvConf = { is_host: allocation.isFirst };
  }
  // Agents that join a larger job elsewhere are not the only ones to be numbered from 0.
  const ranksAreOurs = !shared && (!hasOwnEndpoint || nnodes.max === agents);
  if (ranksAreOurs && rank < nnodes.max && given.rdzvConf?.rank === undefined) defaults.nodeRank = rank;

  const origin = given.nnodes ? undefined : `this is node ${rank} of ${agents}, going by ${allocation.source}`;
  return { ...defaults, ...given, rdzvConf: { ...defaults.rdzvConf, ...given.rdzvConf }, origin };
}
