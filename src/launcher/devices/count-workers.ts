import type { Environment } from "../options/launch-options.js";
import { UsageError } from "../options/usage-error.js";
import { type DeviceKind, MAX_WORKERS_PER_NODE } from "../options/values.js";
import { countCpus } from "./count-cpus.js";
import { countGpus } from "./count-gpus.js";

/** The number that `--nproc-per-node gpu|xpu|cpu|auto` stands for on this node. */
export async function countWorkers(kind: DeviceKind, env: Environment): Promise<number> {
  const gpus = kind === "cpu" ? 0 : await countGpus(kind, { root: "/", env });
  if (gpus === 0 && (kind === "gpu" || kind === "xpu")) {
    const variable = kind === "gpu" ? "CUDA_VISIBLE_DEVICES" : "ZE_AFFINITY_MASK";
    const mask = env[variable] === undefined ? "" : ` (${variable} is ${JSON.stringify(env[variable])})`;
    throw new UsageError(
      `--nproc-per-node ${kind} found no ${kind.toUpperCase()} that this process may use${mask}; check the driver, or give a number, cpu or auto`,
    );
  }
  return Math.min(gpus || countCpus(), MAX_WORKERS_PER_NODE);
}
