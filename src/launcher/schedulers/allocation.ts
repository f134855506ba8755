// What the system that started this agent says about the job.

import { type MpiJob, readMpiJob } from "../../cluster/mpi.js";
import { readSlurmStep, type SlurmStep } from "../../cluster/slurm.js";
import { parseEndpoint } from "../../common/endpoint.js";
import { RENDEZVOUS_LIMITS } from "../../rendezvous/protocol.js";
import type { Environment } from "../options/launch-options.js";
import { parseFields } from "../options/parse-fields.js";
import { integer, MAX_NODES } from "../options/values.js";

export interface Allocation {
  /** For messages. */
  source: string;
  /** How many agents were started. */
  agents: number;
  rank: number;
  /** Whether this agent runs on `firstHost`, and is the first to do so. */
  isFirst: boolean;
  /** Asked only if needed, since it may have to be looked up, or be missing. */
  firstHost(hostSuffix: string | undefined, signal: AbortSignal | undefined): Promise<string> | string;
  port?: number | undefined;
  jobId?: string | undefined;
  /** In place of `jobId` and `port`, if other steps start the rest of the agents. */
  sharedBySteps?: { id: string; port: number } | undefined;
  token?: string | undefined;
  /** Set if several agents were started on one node, which is nearly always a mistake: says so, and how to mend it. */
  crowding?: string | undefined;
}

export function findAllocation(env: Environment): Allocation | undefined {
  // A worker's variables describe the job that it belongs to, not one that it launches.
  if (env.TORCHELASTIC_RUN_ID !== undefined) return undefined;
  const mpiJob = readMpiJob(env);
  if (mpiJob) return fromMpi(mpiJob, env);
  // Before the plain variables, which batch scripts often export with the same value for every node.
  const step = readSlurmStep(env);
  if (step) return fromSlurm(step, env);
  return env.MASTER_ADDR && env.WORLD_SIZE && (env.NODE_RANK || env.RANK) ? fromVariables(env) : undefined;
}

function fromSlurm(step: SlurmStep, env: Environment): Allocation {
  const { worldSize: agents, nodes } = step;
  const isCrowded = agents > nodes.length;
  const crowding =
    `srun started ${agents} agents on ${nodes.length} node${nodes.length === 1 ? "" : "s"}, but each node needs one; ` +
    "give srun --ntasks-per-node=1 and no --ntasks, and set the workers per node with tsrun's --nproc-per-node";
  return {
    source: `Slurm's step ${env.SLURM_JOB_ID}.${env.SLURM_STEP_ID}`,
    agents,
    rank: isCrowded ? step.rank : step.nodeRank,
    isFirst: step.isOnFirstNode && step.localRank === 0,
    firstHost: async (hostSuffix, signal) =>
      (await import("../../cluster/slurm-address.js")).firstNodeAddress(step, { env, hostSuffix, signal }),
    port: step.port,
    jobId: step.id,
    sharedBySteps: step.job,
    crowding: isCrowded ? crowding : undefined,
  };
}

function fromMpi({ variables: [rankName, sizeName], firstHost, port, token }: MpiJob, env: Environment): Allocation {
  const agents = readInteger(env, sizeName, 1, MAX_NODES) ?? 1;
  const rank = readInteger(env, rankName, 0, agents - 1)!;
  return {
    source: "mpirun",
    agents,
    rank,
    isFirst: rank === 0,
    firstHost: () => parseEndpoint(firstHost()).host,
    port: readInteger(env, "MASTER_PORT", 1, 65_535) ?? port,
    token,
  };
}

/** Azure ML and Kubeflow. Where a system starts one process on each node, its ranks count nodes. */
function fromVariables(env: Environment): Allocation {
  const rankName = env.NODE_RANK ? "NODE_RANK" : "RANK";
  const agents = readInteger(env, "WORLD_SIZE", 1, MAX_NODES)!;
  const rank = readInteger(env, rankName, 0, agents - 1)!;
  const crowding =
    `LOCAL_RANK is ${env.LOCAL_RANK}, so several agents were started on this node, but each node needs one; ` +
    "start one process per node, and set the workers per node with --nproc-per-node";
  return {
    source: `WORLD_SIZE, ${rankName} and MASTER_ADDR`,
    agents,
    rank,
    isFirst: rank === 0,
    firstHost: () => parseEndpoint(env.MASTER_ADDR!).host,
    port: readInteger(env, "MASTER_PORT", 1, 65_535),
    crowding: Number(env.LOCAL_RANK) > 0 ? crowding : undefined,
  };
}

function readInteger(env: Environment, name: string, min: number, max: number): number | undefined {
  return parseFields({ value: integer(min, max) }, { value: env[name] || undefined }, () => name).value;
}

/** The same for all agents that were started together, whether by a scheduler, by Open MPI or by `--hosts`. */
export function allocationId(env: Environment): string | undefined {
  const id = env.TSRUN_ALLOCATION || env.SLURM_JOB_ID || env.PBS_JOBID || env.LSB_JOBID || env.PMIX_NAMESPACE;
  return id ? id.slice(0, RENDEZVOUS_LIMITS.nameLength) : undefined;
}
