import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { DEFAULT_PORT } from "../common/endpoint.js";
import { orNothing } from "../common/errors.js";

export type Environment = Readonly<Record<string, string | undefined>>;

/** The names of the variables in which a launcher gives a process its place. */
export type RankVariables = readonly [rank: string, worldSize: string, localRank: string, localWorldSize: string];

/** The job that an MPI launcher started, as one of its processes sees it. */
export interface MpiJob {
  variables: RankVariables;
  /** Where rank 0 runs. Throws if the job spans several hosts and the user has not named that one. */
  firstHost(): string;
  /** The same for every process of the job. */
  port: number;
  /** A secret that only this job knows. Open MPI 4 makes one; Open MPI 5 seldom does, and MPICH never. */
  token: string | undefined;
}

const OPEN_MPI: RankVariables = [
  "OMPI_COMM_WORLD_RANK",
  "OMPI_COMM_WORLD_SIZE",
  "OMPI_COMM_WORLD_LOCAL_RANK",
  "OMPI_COMM_WORLD_LOCAL_SIZE",
];
/** The launcher of MPICH, Intel MPI and MVAPICH. */
const HYDRA: RankVariables = ["PMI_RANK", "PMI_SIZE", "MPI_LOCALRANKID", "MPI_LOCALNRANKS"];
const OTHER_PMI: RankVariables = ["PMI_RANK", "PMI_SIZE", "PMI_LOCAL_RANK", "PMI_LOCAL_SIZE"];

const MAX_WRAPPERS = 32;

export function mpiVariables(env: Environment): RankVariables | undefined {
  if (env.OMPI_COMM_WORLD_RANK) return OPEN_MPI;
  if (env.MPI_LOCALRANKID) return HYDRA;
  // `srun --mpi=pmi2` sets PMI_RANK too, but Slurm's own variables say more.
  return env.PMI_RANK && !env.SLURM_STEP_ID ? OTHER_PMI : undefined;
}

/** Look for this before Slurm, because mpirun's processes inherit the variables of the step that runs its daemons. */
export function readMpiJob(env: Environment): MpiJob | undefined {
  const variables = mpiVariables(env);
  if (!variables) return undefined;
  const [rank, size, , localSize] = variables;
  if (!env[rank]) throw new Error(`mpirun started this process but did not set ${rank}; leave out its -pmi-port flag`);
  const isOneHost = env[localSize] === env[size] || env[size] === "1";
  const firstHost = (): string => {
    if (env.MASTER_ADDR || isOneHost) return env.MASTER_ADDR || "127.0.0.1";
    const flags = variables === OPEN_MPI ? "-x MASTER_ADDR=HOST" : "-genv MASTER_ADDR HOST";
    throw new Error(`this mpirun job spans several hosts; name the host of rank 0 with: mpirun ${flags}`);
  };
  if (variables !== OPEN_MPI) {
    return { variables, firstHost, port: isOneHost ? portFor(`${launcherPid()}`) : DEFAULT_PORT, token: undefined };
  }
  const token = env.OMPI_MCA_orte_precondition_transports;
  return { variables, firstHost, port: portFor(`${env.PMIX_NAMESPACE} ${token}`), token };
}

/** Below the range of ports that Linux hands out by itself. */
function portFor(jobName: string): number {
  return 20_000 + (createHash("sha256").update(jobName).digest().readUInt32BE() % 9000);
}

/** MPICH gives a job no name. On one host, its processes share the nearest ancestor that is not itself a rank. */
function launcherPid(): number {
  const read = (pid: number, file: string): string =>
    orNothing(() => readFileSync(`/proc/${pid}/${file}`, "latin1")) ?? "";
  let pid = process.ppid;
  for (let depth = 0; depth < MAX_WRAPPERS && /(^|\0)PMI_RANK=/.test(read(pid, "environ")); depth++) {
    pid = Number(/^PPid:\s*(\d+)/m.exec(read(pid, "status"))?.[1]);
  }
  return pid;
}
