import { createRequire } from "node:module";
import { availableParallelism } from "node:os";
import type * as Ort from "onnxruntime-web";
import { messageOf } from "../../../common/errors.js";
import { spaceOutFullCollections } from "./heap-growth.js";

export interface Runtime {
  ort: typeof Ort;
  /** False for the WebAssembly build. */
  native: boolean;
}

/** OMP_NUM_THREADS if it is set, else an equal share of this node's cores. */
export function threadCount(env: NodeJS.ProcessEnv, cores: number): number {
  const positive = (text?: string): number | undefined =>
    Number.parseInt(text ?? "", 10) > 0 ? Number.parseInt(text!, 10) : undefined;
  return positive(env.OMP_NUM_THREADS) ?? Math.max(1, Math.floor(cores / (positive(env.LOCAL_WORLD_SIZE) ?? 1)));
}

export const THREADS = threadCount(process.env, availableParallelism());

let loaded: Runtime | undefined;

function load(): Runtime {
  // Without this, onnxruntime-node reports usage and keeps a database in the home folder.
  process.env.ORT_DISABLE_TELEMETRY = "1";
  spaceOutFullCollections();
  const require = createRequire(import.meta.url);
  try {
    return { ort: require("onnxruntime-node"), native: true };
  } catch (error) {
    const cause = messageOf(error).split("\n")[0];
    if ((process.env.LOCAL_RANK ?? "0") === "0") {
      console.error(
        `tsrun: using the slower WebAssembly engine; install onnxruntime-node for the native one (${cause})`,
      );
    }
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
