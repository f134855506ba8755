// Runs a stage on WebGPU or CUDA through the addon, which can leave results on either.
import { setImmediate as nextTurn } from "node:timers/promises";
import { orNothing } from "../../../common/errors.js";
import { describeType, Graph, type Value } from "../graph/graph.js";
import { encodeModel, type Subgraph } from "../graph/onnx.js";
import { isLarge } from "../schedule/stages.js";
import { type EngineAddon, type GpuTensor, portsOf, type SessionHandle } from "./addon.js";
import { cudaGpu, type Device, GpuArrays, type Stored } from "./gpu.js";
import { span } from "./profile.js";
import { notify } from "./runtime.js";
import { describeStage } from "./stage-identity.js";

const reported = new Set<string>();

/** Small operators are left out: ONNX Runtime gives some of those to the CPU on purpose. */
function reportCpuNodes({ nodes }: Subgraph, names: ReadonlySet<string>, device: Device): void {
  for (const node of nodes.filter((each) => names.has(each.outputs[0]!.name) && isLarge(each))) {
    if (reported.has(`${device} ${node.op}`)) continue;
    reported.add(`${device} ${node.op}`);
    const operator = `${node.op} of ${node.inputs.map(describeType).join(", ")}`;
    notify(`${device} has no kernel for ${operator}, so it runs on the CPU, and its arrays travel there and back`);
  }
}

let waitsAtExit = false;

/** Work that is still queued would crash a driver that is being unloaded. Fetching any result waits for all of it. */
function waitForWebGpuAtExit(addon: EngineAddon): void {
  if (waitsAtExit) return;
  waitsAtExit = true;
  const graph = new Graph();
  const input = graph.input({ shape: [1], dtype: "float32" });
  const output = graph.op("Neg", [input], [1]);
  const stage = { inputs: [input], nodes: [output.node], outputs: [output] };
  const session = addon.openGpuSession(encodeModel(stage), portsOf(stage), 1, -1);
  // A GPU that has been lost has nothing left to wait for.
  process.once("exit", () => orNothing(() => addon.runGpuSession(session, [new Float32Array(1), new Float32Array(1)])));
}

export class DirectGpuStage {
  readonly #addon: EngineAddon;
  readonly #session: SessionHandle;
  readonly #name: string;
  readonly #ports: Value[];
  readonly #resident: Set<Value>;
  readonly #arrays: GpuArrays;

  constructor(addon: EngineAddon, stage: Subgraph, device: Device, isResident: (value: Value) => boolean) {
    const cudaIndex = device === "cuda" ? cudaGpu.index : -1;
    const session = addon.openGpuSession(encodeModel(stage), portsOf(stage), stage.inputs.length, cudaIndex);
    this.#addon = addon;
    this.#session = session;
    this.#name = describeStage(stage);
    this.#ports = [...stage.inputs, ...stage.outputs];
    this.#resident = new Set(stage.outputs.filter(isResident));
    this.#arrays = new GpuArrays(device, () => addon.closeGpuSession(session));
    if (device === "webgpu") waitForWebGpuAtExit(addon);
    reportCpuNodes(stage, new Set(addon.listCpuNodes(session)), device);
  }

  async run(values: Map<Value, Stored>): Promise<void> {
    const addon = this.#addon;
    // The run holds up this thread, so the event loop gets a turn first.
    await nextTurn();
    const ports = this.#ports.map((value) => {
      const stored = this.#resident.has(value) ? undefined : values.get(value)!;
      if (!stored || !("tensor" in stored)) return stored;
      if (!stored.tensor) throw new Error("a variable was replaced while a program that reads it was running");
      return stored.tensor as GpuTensor;
    });
    const tensors = span(this.#name, "operators", () => addon.runGpuSession(this.#session, ports));
    for (const [at, value] of [...this.#resident].entries()) {
      const tensor = tensors[at]!;
      values.set(
        value,
        this.#arrays.hold(tensor, () => addon.freeGpuTensor(tensor)),
      );
    }
  }

  release(): void {
    this.#arrays.release();
  }
}
