import type { Environment } from "./mpi.js";
import { expandHostList } from "./slurm-host-list.js";

/** The job step that `srun` started, as one of its tasks sees it. */
export interface SlurmStep {
  /** Such as `slurm-4211.0`. */
  id: string;
  nodes: string[];
  /** Slurm's number for this task's node. In a heterogeneous job it need not follow the order of `nodes`. */
  nodeRank: number;
  /** Whether this task runs on `nodes[0]`. */
  isOnFirstNode: boolean;
  rank: number;
  worldSize: number;
  localRank: number;
  localWorldSize: number;
  /** The same for every task of this step. */
  port: number;
  /** An id and a port that all steps of the job share, for steps that each start only a part of one tsrun job. */
  job: { id: string; port: number };
}

/** Slurm numbers its own steps, such as the shell of `salloc`, down from the top of 32 bits. */
const FIRST_INTERNAL_STEP = 0xfffffff0;

// Below the ports that agents pick for MASTER_PORT, and those that Linux hands out by itself.
const FIRST_PORT = 12_000;
/** A prime, so that consecutive jobs use every port before one comes round again. */
const PORT_COUNT = 7919;
const PORTS_BETWEEN_JOBS = 577;

/**
 * Undefined unless `srun` started this program on every task. A batch script and an interactive shell also have
 * Slurm's variables, but a program started there is alone.
 */
export function readSlurmStep(env: Environment, pid: number = process.pid): SlurmStep | undefined {
  if (!env.SLURM_STEP_NODELIST || !env.SLURM_STEP_ID || !env.SLURM_PROCID) return undefined;
  const stepId = Number(env.SLURM_STEP_ID);
  if (stepId < 0 || stepId >= FIRST_INTERNAL_STEP) return undefined;
  const isTypedIntoShell = env.SLURM_PTY_PORT !== undefined && env.SLURM_TASK_PID !== `${pid}`;
  if (isTypedIntoShell) return undefined;

  const read = (name: string, limit = Number.MAX_SAFE_INTEGER): number => {
    if (/^\d+$/.test(env[name] ?? "") && Number(env[name]) < limit) return Number(env[name]);
    throw misfit(name, env);
  };
  const [job, step] = [read("SLURM_JOB_ID"), read("SLURM_STEP_ID")];
  const nodes = expandHostList(env.SLURM_STEP_NODELIST);
  const nodeRank = read("SLURM_NODEID", nodes.length);
  const place = nodes.includes(env.SLURMD_NODENAME ?? "") ? nodes.indexOf(env.SLURMD_NODENAME!) : nodeRank;
  const worldSize = read("SLURM_STEP_NUM_TASKS");
  const localWorldSize = countForNode(env.SLURM_STEP_TASKS_PER_NODE ?? "", place);
  if (localWorldSize === undefined) throw misfit("SLURM_STEP_TASKS_PER_NODE", env);
  const reservedPort = /^\d+/.exec(env.SLURM_STEP_RESV_PORTS ?? "")?.[0];
  return {
    id: `slurm-${job}.${step}`,
    nodes,
    nodeRank,
    isOnFirstNode: place === 0,
    rank: read("SLURM_PROCID", worldSize),
    worldSize,
    localRank: read("SLURM_LOCALID", localWorldSize),
    localWorldSize,
    port: reservedPort ? Number(reservedPort) : portOf(job, step),
    job: { id: `slurm-${job}`, port: portOf(job, PORTS_BETWEEN_JOBS - 1) },
  };
}

function portOf(job: number, step: number): number {
  return FIRST_PORT + ((job * PORTS_BETWEEN_JOBS + step) % PORT_COUNT);
}

function misfit(name: string, env: Environment): Error {
  const problem =
    env[name] === undefined ? "is not set" : `is ${JSON.stringify(env[name])}, which does not fit the step`;
  return new Error(`this looks like a task of srun, but ${name} ${problem}; leave Slurm's variables as srun sets them`);
}

/** Reads counts such as `2(x3),1`: three nodes with two each, then one with one. */
function countForNode(counts: string, place: number): number | undefined {
  let nodesSeen = 0;
  for (const entry of counts.split(",")) {
    const [, count, repeats = "1"] = /^(\d+)(?:\(x(\d+)\))?$/.exec(entry) ?? [];
    if (count === undefined) return undefined;
    nodesSeen += Number(repeats);
    if (place < nodesSeen) return Number(count);
  }
  return undefined;
}

/** `-ib` turns `n1.site` into `n1-ib.site`, and `.ib.site` turns it into `n1.ib.site`. */
export function withHostSuffix(name: string, suffix: string): string {
  return name.replace(suffix.includes(".") ? /\..*|$/ : /(?=\.)|$/, () => suffix);
}
