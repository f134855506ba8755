// These run in a process of their own, as a worker would: a native library that crashes is then only a finding.
import { existsSync } from "node:fs";
import { execa } from "execa";
import type { Gpu } from "../../../cluster/gpus.js";
import { packageFile } from "../../../package-file.js";
import { type Finding, fail, ok, warn } from "./finding.js";

const TIMEOUT_MS = 60_000;

/** The Python wheel has only the launcher. */
const hasEngine = (): boolean => existsSync(packageFile("dist/train.js"));

/** `result` is what the trial printed if it worked, and `complaint` what it said on stderr, or how it died. */
export async function tryInWorker(...trial: string[]): Promise<{ result?: string; complaint: string }> {
  const options = { timeout: TIMEOUT_MS, killSignal: "SIGKILL", env: { LOCAL_RANK: "0" }, reject: false } as const;
  const run = await execa(process.execPath, [packageFile("dist/trial.js"), ...trial], options);
  const death = run.timedOut ? `it took over ${TIMEOUT_MS / 1000} s` : run.signal && `it died of ${run.signal}`;
  const said = (run.stderr ?? "").trim().replace(/^tsrun: /gm, "");
  const complaint = death || said.replaceAll("\n", "; ");
  return run.failed ? { complaint } : { result: run.stdout.trim(), complaint };
}

export async function checkEngine(): Promise<Finding> {
  if (!hasEngine()) return ok("not installed; only workers that use @tsrun/elastic/train need it");
  const { result, complaint } = await tryInWorker("engine");
  const install = "npm install onnxruntime-node, with ONNXRUNTIME_NODE_INSTALL=skip unless you need CUDA";
  if (result === undefined) return fail(`it cannot run: ${complaint}`, `reinstall the package, then ${install}`);
  return result === "native" ? ok("native ONNX Runtime") : warn("only the slower WebAssembly engine loads", install);
}

export async function checkGpus(gpus: readonly Gpu[]): Promise<Finding> {
  if (gpus.length === 0) return ok("none that this process may use, so training runs on the CPU");
  const found = `${gpus.length} × ${gpus[0]!.vendor}`;
  if (!hasEngine()) return ok(found);
  const { result = "cpu", complaint } = await tryInWorker("device");
  if (result !== "cpu") return ok(`${found}, through ${result}`);
  return warn(`${found}, but the engine cannot use them`, complaint);
}

export async function checkAddon(isRequired: boolean): Promise<Finding> {
  if (!hasEngine()) return ok("not installed; only workers that use @tsrun/elastic/worker need it");
  const { result, complaint } = await tryInWorker("addon");
  if (result !== undefined) return ok(`it loads, and uses ${result} instructions`);
  const remedy = process.env.TSRUN_ADDON ? `${complaint}; correct TSRUN_ADDON, or unset it` : complaint;
  if (isRequired) return fail("it is unusable, but TSRUN_TRANSPORT is shm", remedy);
  return warn("it is unusable, so collectives are slower", remedy);
}
