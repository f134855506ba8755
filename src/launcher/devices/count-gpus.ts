import { findGpus, type Machine } from "../../cluster/gpus.js";

/** The GPUs that this process may use. `auto` leaves out those built into the processor, which the CPUs outrun. */
export async function countGpus(kind: "gpu" | "xpu" | "auto", machine: Machine): Promise<number> {
  const gpus = findGpus(machine);
  if (kind === "xpu") return gpus.filter(({ vendor }) => vendor === "intel").length;
  if (gpus.length > 0) return gpus.filter(({ integrated }) => kind === "gpu" || !integrated).length;

  // Some systems, such as WSL, show no device files. Failing nvidia-smi too, the scheduler's word is all there is.
  const { CUDA_VISIBLE_DEVICES, HIP_VISIBLE_DEVICES, ROCR_VISIBLE_DEVICES } = machine.env;
  const reported = await askNvidiaSmi(machine.env);
  if (reported !== undefined) return countVisible(CUDA_VISIBLE_DEVICES, reported);
  const list = CUDA_VISIBLE_DEVICES ?? HIP_VISIBLE_DEVICES ?? ROCR_VISIBLE_DEVICES;
  return kind === "gpu" && list !== undefined ? countVisible(list, Infinity) : 0;
}

/** As in CUDA, the list ends at its first entry that names no GPU, so `-1` and the empty list hide them all. */
function countVisible(list: string | undefined, gpus: number): number {
  if (list === undefined || gpus === 0) return gpus;
  const entries = list.split(",").map((entry) => entry.trim());
  const namesGpu = (entry: string): boolean =>
    /^(GPU|MIG)-./.test(entry) || (/^\d/.test(entry) && Number(entry) < gpus);
  const end = entries.findIndex((entry) => !namesGpu(entry));
  return new Set(end < 0 ? entries : entries.slice(0, end)).size;
}

/** Undefined if there is no nvidia-smi. */
async function askNvidiaSmi(env: Machine["env"]): Promise<number | undefined> {
  const { execa } = await import("execa");
  const options = { env, extendEnv: false, timeout: 20_000, reject: false, cleanup: false, stdin: "ignore" } as const;
  const { stdout, code } = await execa("nvidia-smi", ["-L"], options);
  return code === "ENOENT" ? undefined : (stdout.match(/^GPU \d+:/gm)?.length ?? 0);
}
