import { createHash } from "node:crypto";

type Environment = Readonly<Record<string, string | undefined>>;

/** Where rank 0 of an `mpirun` job runs. */
export function openMpiHost(env: Environment): string {
  if (env.MASTER_ADDR) return env.MASTER_ADDR;
  if (env.OMPI_COMM_WORLD_LOCAL_SIZE === env.OMPI_COMM_WORLD_SIZE) return "127.0.0.1";
  throw new Error("this mpirun job spans several hosts; name the host of rank 0 with: mpirun -x MASTER_ADDR=HOST");
}

/** What every process of one `mpirun` job can work out alike. */
export function openMpiDefaults(env: Environment): { port: number; token: string | undefined } {
  // mpirun gives each job a random key. The port comes from the job's name, and lies below the ephemeral range.
  const token = env.OMPI_MCA_orte_precondition_transports;
  const digest = createHash("sha256").update(`${env.PMIX_NAMESPACE} ${token}`).digest();
  return { port: 20_000 + (digest.readUInt32BE() % 9000), token };
}
