import { networkInterfaces } from "node:os";
import { type Endpoint, formatEndpoint } from "../../common/endpoint.js";
import type { Assignment } from "../../rendezvous/protocol.js";
import { type Config, visibleGpu } from "../options/config.js";
import type { Environment } from "../options/launch-options.js";

/** This node's place in one generation, and the way to the job's store. */
export interface Placement extends Assignment {
  storeEndpoint: Endpoint;
  token: string | undefined;
  tlsCaFile?: string | undefined;
}

/** What a worker keeps for life: the agent's environment, and the variables that depend only on its local rank. */
export function nodeEnvironment(config: Config, localRank: number): Environment {
  const { env, workers, options } = config;
  return {
    ...env,
    LOCAL_RANK: String(localRank),
    LOCAL_WORLD_SIZE: String(workers),
    ROLE_NAME: config.role,
    TORCHELASTIC_MAX_RESTARTS: String(config.settings.maxRestarts),
    TORCHELASTIC_RUN_ID: config.jobId,
    // "True" would promise a store at MASTER_PORT, but the agent opens one only when our module in a worker asks.
    TORCHELASTIC_USE_AGENT_STORE: "False",
    TORCHELASTIC_SIGNALS_TO_HANDLE: env.TORCHELASTIC_SIGNALS_TO_HANDLE ?? "SIGTERM,SIGINT,SIGHUP,SIGQUIT",
    TORCH_NCCL_ASYNC_ERROR_HANDLING: env.TORCH_NCCL_ASYNC_ERROR_HANDLING ?? "1",
    OMP_NUM_THREADS: env.OMP_NUM_THREADS ?? (workers > 1 ? "1" : undefined),
    TSRUN_JOB_ID: config.jobId,
    ...(options.virtualLocalRank && {
      TSRUN_VIRTUAL_LOCAL_RANK: "1",
      LOCAL_RANK: "0",
      CUDA_VISIBLE_DEVICES: visibleGpu(env, localRank),
    }),
  };
}

/** The variables that can change from one generation to the next. */
export function generationEnvironment(config: Config, placement: Placement, localRank: number): Environment {
  return {
    RANK: String(placement.firstRank + localRank),
    WORLD_SIZE: String(placement.worldSize),
    GROUP_RANK: String(placement.groupRank),
    GROUP_WORLD_SIZE: String(placement.groupWorldSize),
    ROLE_RANK: String(placement.firstRoleRank + localRank),
    ROLE_WORLD_SIZE: String(placement.roleWorldSize),
    MASTER_ADDR: placement.masterAddr,
    MASTER_PORT: String(placement.masterPort),
    TORCHELASTIC_RESTART_COUNT: String(placement.restarts),
    // Left alone, Gloo advertises whatever the host name resolves to, which other nodes often cannot reach.
    GLOO_SOCKET_IFNAME: config.env.GLOO_SOCKET_IFNAME ?? interfaceWith(placement.localAddr),
    TSRUN_STORE_ENDPOINT: formatEndpoint(placement.storeEndpoint),
    TSRUN_TOKEN: placement.token,
    TSRUN_TLS_CA: placement.tlsCaFile,
    TSRUN_GENERATION: String(placement.generation),
    TSRUN_LOCAL_ADDR: placement.localAddr,
  };
}

function interfaceWith(address: string): string | undefined {
  try {
    return Object.entries(networkInterfaces()).find(([, all]) => all?.some((one) => one.address === address))?.[0];
  } catch {
    return undefined; // Some sandboxes forbid listing interfaces.
  }
}
