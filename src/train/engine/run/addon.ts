// Declares native/engine/binding.c and gpu-binding.c.

import { loadAddon } from "../../../worker/addon.js";
import { ELEMENT_TYPES } from "../../../worker/element-types.js";
import { byteLengthOf, type Elements, type Shape } from "../graph/graph.js";
import type { Subgraph } from "../graph/onnx.js";
import type { FusedKernel } from "../schedule/fusion.js";
import type { OwnKernel } from "../schedule/own-kernels.js";

export type EngineHandle = { readonly kind: "engine" };
/** ONNX Runtime's session is released when this is collected. */
export type SessionHandle = { readonly kind: "session" };

export type GpuTensor = { readonly kind: "tensor" };

/** An input or output of a session. `elementType` is ONNX's number for it. */
export interface Port {
  name: string;
  elementType: number;
  shape: Shape;
  bytes: number;
}

/**
 * Sessions to run in order, and an array for each port of each. `times` gets the monotonic clock
 * and the thread's CPU time, in microseconds, before each session and after the last.
 */
type Job = [sessions: readonly SessionHandle[], arrays: readonly Elements[], times: Float64Array];

export interface EngineAddon {
  /** onnxruntime-node must be loaded, and must not have made a session yet. */
  startEngine(threads: number): EngineHandle;
  /** Waits for the operator that is running in the background. No job finishes afterwards. */
  stopEngine(engine: EngineHandle): void;
  openSession(model: Uint8Array, inputsThenOutputs: readonly Port[], inputCount: number): SessionHandle;
  openFused(kernel: FusedKernel, inputsThenOutputs: readonly Port[], inputCount: number): SessionHandle;
  openKernel(kernel: OwnKernel, inputsThenOutputs: readonly Port[], inputCount: number): SessionHandle;
  /** Lets the addon's own loops use ONNX Runtime's threads, through a model of one `tsrun:ParallelFor`. */
  shareThreads(model: Uint8Array, inputsThenOutputs: readonly Port[], inputCount: number): void;
  runSessions(...job: Job): void;
  runSessionsInBackground(engine: EngineHandle, ...job: Job): Promise<void>;
  /** A `cudaIndex` below 0 means WebGPU. */
  openGpuSession(
    model: Uint8Array,
    inputsThenOutputs: readonly Port[],
    inputCount: number,
    cudaIndex: number,
  ): SessionHandle;
  /** Free its tensors first. */
  closeGpuSession(session: SessionHandle): void;
  /** The names of the nodes that its GPU has no kernel for. */
  listCpuNodes(session: SessionHandle): string[];
  /** Gives a tensor for each output that has no array. */
  runGpuSession(session: SessionHandle, ports: readonly (Elements | GpuTensor | undefined)[]): GpuTensor[];
  freeGpuTensor(tensor: GpuTensor): void;
  listVulkanAdapters(): { name: string; isSoftware: boolean }[];
  /** The offset of the buffer's first byte whose address is a multiple of `alignment`. */
  alignedStart(buffer: ArrayBuffer, alignment: number): number;
  /** Asks the kernel to back the buffer with huge pages. */
  useHugePages(buffer: ArrayBuffer): void;
  /** Gives the buffer's memory back at once. Its contents are lost. */
  discardPages(buffer: ArrayBuffer): void;
}

export function portsOf({ inputs, outputs }: Subgraph): Port[] {
  return [...inputs, ...outputs].map(({ name, shape, dtype }) => ({
    name,
    shape,
    elementType: ELEMENT_TYPES[dtype].onnx,
    bytes: byteLengthOf({ shape, dtype }),
  }));
}

let loaded: { addon?: EngineAddon } | undefined;

/** Undefined if the addon is not built, or was built from older sources. */
export function engineAddon(): EngineAddon | undefined {
  loaded ??= loadAddon<EngineAddon>();
  return loaded.addon && "openKernel" in loaded.addon ? loaded.addon : undefined;
}
