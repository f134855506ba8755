import { createRequire } from "node:module";
import { availableParallelism } from "node:os";
import type * as Ort from "onnxruntime-web";
import { localPlace } from "../../../cluster/local-place.js";
import { messageOf } from "../../../common/errors.js";
import { ELEMENT_TYPES } from "../../../worker/element-types.js";
import { Graph } from "../graph/graph.js";
import { encodeModel } from "../graph/onnx.js";
import { type EngineAddon, type EngineHandle, engineAddon } from "./addon.js";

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

/** OMP_NUM_THREADS if it is set, else an equal share of this node's cores. */
export function threadCount(env: NodeJS.ProcessEnv, cores: number): number {
  const positive = (text?: string): number | undefined =>
    Number.parseInt(text ?? "", 10) > 0 ? Number.parseInt(text!, 10) : undefined;
  return positive(env.OMP_NUM_THREADS) ?? Math.max(1, Math.floor(cores / localPlace(env).localWorldSize));
}

export const THREADS = threadCount(process.env, availableParallelism());

let loaded: Runtime | undefined;

/** It must come before the binding's first session: ONNX Runtime has one environment, and only ours has a pool. */
function startDirect(): DirectRuntime | undefined {
  const addon = engineAddon();
  if (!addon) return undefined;
  try {
    const direct = { addon, engine: addon.startEngine(THREADS) };
    // ONNX Runtime would crash if the process were torn down around a running operator.
    process.once("exit", () => addon.stopEngine(direct.engine));
    const graph = new Graph();
    const output = graph.op("Neg", [graph.scalar(1)], []);
    const port = { name: output.name, elementType: ELEMENT_TYPES.float32.onnx, shape: [], bytes: 4 };
    addon.openSession(encodeModel({ inputs: [], nodes: graph.nodes, outputs: [output] }), [port], 0);
    return direct;
  } catch (error) {
    notify(
      "using the slower Node binding of ONNX Runtime; if the script uses onnxruntime-node itself, let tsrun run first",
      error,
    );
    return undefined;
  }
}

function notify(message: string, error: unknown): void {
  if (localPlace(process.env).localRank === 0) console.error(`tsrun: ${message} (${messageOf(error).split("\n")[0]})`);
}

function load(): Runtime {
  // Without this, onnxruntime-node reports usage and keeps a database in the home folder.
  process.env.ORT_DISABLE_TELEMETRY = "1";
  const require = createRequire(import.meta.url);
  try {
    return { ort: require("onnxruntime-node"), native: true, direct: startDirect() };
  } catch (error) {
    notify("using the slower WebAssembly engine; install onnxruntime-node for the native one", error);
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
