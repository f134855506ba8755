// Runs a stage through onnxruntime-node or onnxruntime-web, which copy whatever leaves it for the host.
import type * as Ort from "onnxruntime-web";
import { copyElements, type Elements, Graph, sizeOf, type Value } from "../graph/graph.js";
import { encodeModel, type Subgraph } from "../graph/onnx.js";
import { cudaGpu, type Device, GpuArrays, type Stored } from "./gpu.js";
import { span } from "./profile.js";
import { loadRuntime, THREADS } from "./runtime.js";
import { describeStage } from "./stage-identity.js";

const ELEMENTS_PER_THREAD = 2 ** 17;
const FENCE = "fence";

/** Every session has a pool of threads to itself, so a small one gets no more than it can keep busy. */
function threadsFor({ nodes }: Subgraph): number {
  const elements = nodes.flatMap((node) => node.outputs).reduce((sum, { shape }) => sum + sizeOf(shape), 0);
  return Math.min(THREADS, Math.ceil((elements + 1) / ELEMENTS_PER_THREAD));
}

/**
 * Work that is still queued on WebGPU crashes a process that exits, and the binding cannot wait for it then. So a stage
 * that would leave all its results there also fetches one number, which waits for the rest.
 */
function withFence({ inputs, nodes, outputs }: Subgraph): Subgraph {
  const graph = new Graph();
  const input = Object.assign(graph.input({ shape: [1], dtype: "float32" }), { name: FENCE });
  const output = Object.assign(graph.op("Neg", [input], [1]), { name: `${FENCE}_passed` });
  return { inputs: [...inputs, input], nodes: [...nodes, output.node], outputs: [...outputs, output] };
}

export class BindingStage {
  readonly #inner: Ort.InferenceSession;
  readonly #name: string;
  readonly #inputs: readonly Value[];
  readonly #outputs: readonly Value[];
  readonly #arrays: GpuArrays;

  private constructor(inner: Ort.InferenceSession, stage: Subgraph) {
    this.#inner = inner;
    this.#arrays = new GpuArrays("webgpu", () => void inner.release());
    this.#name = describeStage(stage);
    this.#inputs = stage.inputs;
    this.#outputs = stage.outputs;
  }

  static async create(stage: Subgraph, device: Device, isResident: (value: Value) => boolean): Promise<BindingStage> {
    const { ort, native } = loadRuntime();
    const model = device === "webgpu" && stage.outputs.every(isResident) ? withFence(stage) : stage;
    const locations = stage.outputs.map((value) => [value.name, isResident(value) ? "gpu-buffer" : "cpu"]);
    const inner = await ort.InferenceSession.create(encodeModel(model), {
      executionProviders: [device === "cuda" ? { name: device, deviceId: cudaGpu.index } : native ? device : "wasm"],
      // The CPU then runs the very kernels that the addon does, and gives the same bits.
      graphOptimizationLevel: device === "cpu" ? "disabled" : "extended",
      // Each session would keep the most that it ever needed, for every batch shape.
      enableCpuMemArena: false,
      enableMemPattern: false,
      intraOpNumThreads: threadsFor(stage),
      logSeverityLevel: 4,
      extra: { session: { intra_op: { allow_spinning: "0" } } },
      ...(device === "webgpu" && { preferredOutputLocation: Object.fromEntries(locations) }),
    });
    return new BindingStage(inner, stage);
  }

  async run(values: Map<Value, Stored>): Promise<void> {
    const { Tensor } = loadRuntime().ort;
    const feeds: Record<string, Ort.Tensor> = {};
    if (this.#inner.inputNames.length > this.#inputs.length) feeds[FENCE] = new Tensor(new Float32Array(1));
    for (const value of this.#inputs) {
      const stored = values.get(value)!;
      feeds[value.name] =
        "tensor" in stored
          ? (stored.tensor as Ort.Tensor)
          : new Tensor(value.dtype as "float32", stored as Float32Array, value.shape);
    }
    const results = await span(this.#name, "operators", () => this.#inner.run(feeds));
    for (const value of this.#outputs) {
      const tensor = results[value.name]!;
      if (tensor.location === "gpu-buffer")
        values.set(
          value,
          this.#arrays.hold(tensor, () => tensor.dispose()),
        );
      else copyElements(tensor.data as Elements, values.get(value) as Elements);
    }
  }

  release(): void {
    this.#arrays.release();
  }
}
