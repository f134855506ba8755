import { createRequire } from "node:module";
import { availableParallelism, cpus } from "node:os";
import type * as Ort from "onnxruntime-web";
import { localPlace } from "../../../cluster/local-place.js";
import { messageOf } from "../../../common/errors.js";
import { Graph } from "../graph/graph.js";
import { encodeModel } from "../graph/onnx.js";
import { type EngineAddon, type EngineHandle, engineAddon, portsOf } from "./addon.js";

export interface DirectRuntime {
  addon: EngineAddon;
  engine: EngineHandle;
}

export interface Runtime {
  ort: typeof Ort;
  /** False for the WebAssembly build. */
  native: boolean;
  /** The same library through the addon, which copies nothing. */
  direct?: DirectRuntime;
}

/** `allowed` counts the cores that this process may run on. */
export function threadCount(env: NodeJS.ProcessEnv, cores: { allowed: number; onNode: number }): number {
  const positive = (text?: string): number | undefined =>
    Number.parseInt(text ?? "", 10) > 0 ? Number.parseInt(text!, 10) : undefined;
  const shareOf = (count: number): number => Math.max(1, Math.floor(count / localPlace(env).localWorldSize));
  // An agent's workers inherit its cores. srun and mpirun may instead have bound each rank to cores of its own.
  const unbound = env.LOCAL_WORLD_SIZE
    ? shareOf(cores.allowed)
    : (positive(env.SLURM_CPUS_PER_TASK) ?? shareOf(positive(env.SLURM_CPUS_ON_NODE) ?? cores.onNode));
  return positive(env.OMP_NUM_THREADS) ?? Math.min(unbound, cores.allowed);
}

const allowed = availableParallelism();
export const THREADS = threadCount(process.env, { allowed, onNode: cpus().length || allowed });

// Without this, onnxruntime-node reports usage and keeps a database in the home folder. It is set on import, since the
// engine may first run in a worker thread, whose `process.env` native code does not see.
process.env.ORT_DISABLE_TELEMETRY = "1";

let loaded: Runtime | undefined;

/** It must come before the binding's first session: ONNX Runtime has one environment, and only ours has a pool. */
function startDirect(): DirectRuntime | undefined {
  const addon = engineAddon();
  if (!addon) return undefined;
  try {
    const direct = { addon, engine: addon.startEngine(THREADS) };
    // ONNX Runtime would crash if the process were torn down around a running operator.
    process.once("exit", () => addon.stopEngine(direct.engine));
    if (THREADS > 1) {
      const graph = new Graph();
      const input = graph.input({ shape: [1], dtype: "float32" });
      const output = graph.op("tsrun:ParallelFor", [input], [1]);
      const loop = { inputs: [input], nodes: [output.node], outputs: [output] };
      addon.shareThreads(encodeModel(loop), portsOf(loop), 1);
    }
    return direct;
  } catch (error) {
    const remedy = "if the script uses onnxruntime-node itself, let tsrun run first";
    notify(`using the slower Node binding of ONNX Runtime; ${remedy} (${firstLineOf(error)})`);
    return undefined;
  }
}

/** Tells the user once for each node. */
export function notify(message: string, env: NodeJS.ProcessEnv = process.env): void {
  if (localPlace(env).localRank === 0) console.error(`tsrun: ${message}`);
}

export function firstLineOf(error: unknown): string {
  return messageOf(error).trim().split("\n")[0]!;
}

function load(): Runtime {
  const require = createRequire(import.meta.url);
  try {
    return { ort: require("onnxruntime-node"), native: true, direct: startDirect() };
  } catch (error) {
    notify(`using the slower WebAssembly engine; install onnxruntime-node for the native one (${firstLineOf(error)})`);
    const ort: typeof Ort = require("onnxruntime-web");
    // Its other threads would spin, and keep the process alive.
    ort.env.wasm.numThreads = 1;
    return { ort, native: false };
  }
}

export function loadRuntime(): Runtime {
  loaded ??= load();
  return loaded;
}
