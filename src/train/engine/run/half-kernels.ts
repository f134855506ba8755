// What a GPU can do in half precision depends on its provider, its driver and its age, so each operator is tried.
import { allocate, Graph, type HalfType, sizeOf, type Value } from "../graph/graph.js";
import { encodeModel, type Subgraph } from "../graph/onnx.js";
import { portsOf } from "./addon.js";
import { cudaGpu, type Device } from "./gpu.js";
import { loadRuntime } from "./runtime.js";

/** Runs a graph of one input and one output. It throws, or gives nothing, if the device cannot run all of it. */
export type ProbeRunner = (probe: Subgraph, input: Float32Array) => Float32Array | undefined;

const SIDE = 8;
const SQUARE = [SIDE, SIDE];
/** Both half types round this to 1. */
const NEARLY_ONE = 1 + 2 ** -12;

/** Everything but the products that a program does with half-precision values. */
function moveAbout(graph: Graph, square: Value): Value {
  const flipped = graph.op("Transpose", [graph.op("Identity", [square], SQUARE)], SQUARE, { perm: [1, 0] });
  const row = graph.op("Slice", [flipped, graph.integers([0, 0]), graph.integers([1, SIDE])], [1, SIDE]);
  return graph.reshape(row, [SIDE]);
}

function multiply(op: string, graph: Graph, square: Value): Value {
  if (op === "Gemm" || op === "MatMul") return graph.op(op, [square, square], SQUARE);
  const pixels = graph.reshape(square, [SIDE, SIDE, 1, 1]);
  return graph.op(op, [pixels, pixels], pixels.shape);
}

function works(op: string, half: HalfType, run: ProbeRunner): boolean {
  const graph = new Graph();
  const input = graph.input({ shape: SQUARE, dtype: "float32" });
  const square = graph.cast(input, half);
  const output = graph.cast(op === "Cast" ? moveAbout(graph, square) : multiply(op, graph, square), "float32");
  const probe = { inputs: [input], nodes: graph.nodes.slice(1), outputs: [output] };
  try {
    const result = run(probe, new Float32Array(sizeOf(SQUARE)).fill(NEARLY_ONE));
    return result?.every((element) => element === (op === "Cast" ? 1 : SIDE)) ?? false;
  } catch {
    return false;
  }
}

/** `Cast`, if the device can hold the type at all, and the products that it gets right in it. */
export function probeHalfKernels(half: HalfType, run: ProbeRunner): ReadonlySet<string> {
  if (!works("Cast", half, run)) return new Set();
  return new Set(["Cast", ...["Gemm", "MatMul", "Conv", "ConvTranspose"].filter((op) => works(op, half, run))]);
}

/** Only the addon can tell whether ONNX Runtime has handed an operator to the CPU. */
export function runnerOn(device: Device): ProbeRunner {
  return (probe, input) => {
    const addon = loadRuntime().direct?.addon;
    if (!addon) return undefined;
    const session = addon.openGpuSession(encodeModel(probe), portsOf(probe), 1, device === "cuda" ? cudaGpu.index : -1);
    try {
      if (addon.listCpuNodes(session).length > 0) return undefined;
      const output = allocate(probe.outputs[0]!) as Float32Array;
      addon.runGpuSession(session, [input, output]);
      return output;
    } finally {
      addon.closeGpuSession(session);
    }
  };
}

const probed = new Map<string, ReadonlySet<string>>();

/** The probes run when mixed precision is first used. */
export function halfKernelsOf(device: Device, half: HalfType): ReadonlySet<string> {
  const key = `${device} ${half}`;
  if (!probed.has(key)) probed.set(key, probeHalfKernels(half, runnerOn(device)));
  return probed.get(key)!;
}
