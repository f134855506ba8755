import type * as Ort from "onnxruntime-web";
import { copyElements, type Elements, sizeOf, type Value } from "../graph/graph.js";
import { encodeModel, type Subgraph } from "../graph/onnx.js";
import { loadRuntime, THREADS } from "./runtime.js";
import { freeNow } from "./spent-outputs.js";

export type Device = "cpu" | "webgpu" | "cuda";

/** Elements in a GPU's memory. */
export interface DeviceArray {
  tensor: Ort.Tensor;
  dispose(): void;
}

export type Stored = Elements | DeviceArray;

const ELEMENTS_PER_THREAD = 2 ** 17;

let cudaGpu = 0;

/** @internal */
export function useCudaGpu(index: number): void {
  cudaGpu = index;
}

/** Every session has a pool of threads to itself, so a small one gets no more than it can keep busy. */
function threadsFor({ nodes }: Subgraph): number {
  const elements = nodes.flatMap((node) => node.outputs).reduce((sum, { shape }) => sum + sizeOf(shape), 0);
  return Math.min(THREADS, Math.ceil((elements + 1) / ELEMENTS_PER_THREAD));
}

/** One graph loaded into ONNX Runtime. */
export class Session {
  readonly #inner: Ort.InferenceSession;
  readonly #subgraph: Subgraph;
  readonly #writesInPlace: boolean;
  /** Device arrays keep their session, since freeing one after it crashes the process. */
  #holders = 1;

  private constructor(inner: Ort.InferenceSession, subgraph: Subgraph, writesInPlace: boolean) {
    this.#inner = inner;
    this.#subgraph = { ...subgraph, nodes: [] };
    this.#writesInPlace = writesInPlace;
  }

  /** Outputs in `resident` stay on the device, which only `webgpu` allows. */
  static async create(subgraph: Subgraph, device: Device, resident: ReadonlySet<Value>): Promise<Session> {
    const { ort, native } = loadRuntime();
    const locations = subgraph.outputs.map((value) => [value.name, resident.has(value) ? "gpu-buffer" : "cpu"]);
    const inner = await ort.InferenceSession.create(encodeModel(subgraph), {
      executionProviders: [device === "cuda" ? { name: device, deviceId: cudaGpu } : native ? device : "wasm"],
      graphOptimizationLevel: "extended",
      intraOpNumThreads: threadsFor(subgraph),
      logSeverityLevel: 4,
      extra: { session: { intra_op: { allow_spinning: "0" } } },
      ...(device === "webgpu" && { preferredOutputLocation: Object.fromEntries(locations) }),
    });
    return new Session(inner, subgraph, native && device !== "webgpu");
  }

  /** Reads inputs from `values`. An output fills the array that `values` has for it, or is put there if resident. */
  async run(values: Map<Value, Stored>): Promise<void> {
    const { inputs, outputs } = this.#subgraph;
    const tensors = (list: readonly Value[]): Record<string, Ort.Tensor> => {
      const { Tensor } = loadRuntime().ort;
      const named: Record<string, Ort.Tensor> = {};
      for (const value of list) {
        const stored = values.get(value)!;
        named[value.name] =
          "tensor" in stored
            ? stored.tensor
            : new Tensor(value.dtype as "float32", stored as Float32Array, value.shape);
      }
      return named;
    };
    const feeds = tensors(inputs);
    const results = await (this.#writesInPlace ? this.#inner.run(feeds, tensors(outputs)) : this.#inner.run(feeds));

    const spent: Elements[] = [];
    for (const value of outputs) {
      const tensor = results[value.name]!;
      if (tensor.location === "gpu-buffer") {
        values.set(value, this.#hold(tensor));
        continue;
      }
      const [returned, target] = [tensor.data as Elements, values.get(value) as Elements];
      if (!this.#writesInPlace) copyElements(returned, target);
      if (returned.buffer !== target.buffer) spent.push(returned);
    }
    freeNow(spent);
  }

  release(): void {
    if (--this.#holders === 0) void this.#inner.release();
  }

  #hold(tensor: Ort.Tensor): DeviceArray {
    this.#holders++;
    const dispose = (): void => {
      tensor.dispose();
      this.release();
    };
    return { tensor, dispose };
  }
}
