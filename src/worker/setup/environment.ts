// Reads a worker's place in its job from the variables of whatever started it.

import { TORCH_VARIABLES } from "../../cluster/local-place.js";
import { type Environment, type MpiJob, type RankVariables, readMpiJob } from "../../cluster/mpi.js";
import { readSlurmStep, type SlurmStep } from "../../cluster/slurm.js";
import { type Endpoint, parseEndpoint } from "../../common/endpoint.js";

const TRANSPORTS = ["auto", "tcp", "shm"] as const;
export type Transport = (typeof TRANSPORTS)[number];

export interface Placement {
  rank: number;
  worldSize: number;
  /** Where these are not given, they follow from the ranks' host names. */
  localRank?: number | undefined;
  localWorldSize?: number | undefined;
  node?: string | undefined;
  /** Undefined for a lone process, which has a private store. */
  store: Endpoint | undefined;
  /** Who runs the store. Without an agent, one of the ranks does. */
  storeHost: "agent" | "self" | "peer";
  /** Set if the store is on the first node of this step, whose name may still have to be turned into an address. */
  slurmStep?: SlurmStep | undefined;
  jobId?: string | undefined;
  /** The secret to use if TSRUN_TOKEN is not set. */
  token?: string | undefined;
}

export interface WorkerSettings extends Placement {
  jobId: string;
  generation: number;
  localAddress: string | undefined;
  tlsCaFile: string | undefined;
  transport: Transport;
  addonPath: string | undefined;
}

const MAX_WORLD_SIZE = 65_536;

function integer(env: Environment, name: string, min: number, max: number): number | undefined {
  const text = env[name]?.trim();
  if (!text) return undefined;
  if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
  throw new Error(`${name} must be a whole number from ${min} to ${max}, not ${JSON.stringify(text)}`);
}

function missing(name: string, because: string): never {
  const remedy = "start the script with tsrun, or set RANK, WORLD_SIZE, MASTER_ADDR and MASTER_PORT on every rank";
  throw new Error(`${because} is set but ${name} is not; ${remedy}`);
}

function ranksFrom(
  env: Environment,
  [rank, size, localRank, localSize]: RankVariables,
): Omit<Placement, "store" | "storeHost"> {
  const worldSize = integer(env, size, 1, MAX_WORLD_SIZE) ?? missing(size, rank);
  return {
    rank: integer(env, rank, 0, worldSize - 1) ?? missing(rank, size),
    worldSize,
    localRank: integer(env, localRank, 0, worldSize - 1),
    localWorldSize: integer(env, localSize, 1, worldSize),
  };
}

function master(env: Environment, defaults: Partial<Endpoint>, because: string): Endpoint {
  const host = env.MASTER_ADDR || (defaults.host ?? missing("MASTER_ADDR", because));
  const port = integer(env, "MASTER_PORT", 1, 65_535) ?? defaults.port ?? missing("MASTER_PORT", because);
  return { host: parseEndpoint(host).host, port };
}

function fromTorchVariables(env: Environment): Placement {
  const ranks = { ...ranksFrom(env, TORCH_VARIABLES), node: env.GROUP_RANK };
  if (env.TSRUN_STORE_ENDPOINT) return { ...ranks, store: parseEndpoint(env.TSRUN_STORE_ENDPOINT), storeHost: "agent" };
  return {
    ...ranks,
    store: ranks.worldSize > 1 ? master(env, {}, "RANK") : undefined,
    storeHost: ranks.rank === 0 ? "self" : "peer",
  };
}

function fromMpi(env: Environment, { variables, firstHost, port, token }: MpiJob): Placement {
  const ranks = ranksFrom(env, variables);
  return {
    ...ranks,
    store: ranks.worldSize > 1 ? master(env, { host: firstHost(), port }, variables[0]) : undefined,
    storeHost: ranks.rank === 0 ? "self" : "peer",
    token,
  };
}

function fromSlurm(env: Environment, step: SlurmStep): Placement {
  const { rank, worldSize, localRank, localWorldSize, nodeRank, nodes, port } = step;
  const isHost = env.MASTER_ADDR ? rank === 0 : step.isOnFirstNode && localRank === 0;
  return {
    ...{ rank, worldSize, localRank, localWorldSize, node: String(nodeRank), jobId: step.id },
    store: worldSize > 1 ? master(env, { host: nodes[0]!, port }, "SLURM_PROCID") : undefined,
    storeHost: isHost ? "self" : "peer",
    slurmStep: env.MASTER_ADDR ? undefined : step,
  };
}

function placementOf(env: Environment): Placement {
  if (env.RANK) return fromTorchVariables(env);
  const mpiJob = readMpiJob(env);
  if (mpiJob) return fromMpi(env, mpiJob);
  const step = readSlurmStep(env);
  if (step) return fromSlurm(env, step);
  // Training alone while the others wait would be worse than stopping.
  if ((integer(env, "WORLD_SIZE", 1, MAX_WORLD_SIZE) ?? 1) > 1) missing("RANK", "WORLD_SIZE");
  return { rank: 0, worldSize: 1, store: undefined, storeHost: "self" };
}

export function readEnvironment(env: Environment): WorkerSettings {
  const transport = TRANSPORTS.find((name) => name === (env.TSRUN_TRANSPORT || "auto"));
  if (!transport)
    throw new Error(`TSRUN_TRANSPORT must be auto, tcp or shm, not ${JSON.stringify(env.TSRUN_TRANSPORT)}`);
  const placement = placementOf(env);
  return {
    ...placement,
    token: env.TSRUN_TOKEN || placement.token,
    jobId: env.TSRUN_JOB_ID || (placement.jobId ?? "none"),
    generation: integer(env, "TSRUN_GENERATION", 0, Number.MAX_SAFE_INTEGER) ?? 1,
    localAddress: env.TSRUN_LOCAL_ADDR || undefined,
    tlsCaFile: env.TSRUN_TLS_CA || undefined,
    transport,
    addonPath: env.TSRUN_ADDON || undefined,
  };
}
