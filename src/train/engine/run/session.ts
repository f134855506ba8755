import { messageOf } from "../../../common/errors.js";
import type { Value } from "../graph/graph.js";
import type { Subgraph } from "../graph/onnx.js";
import type { Backend } from "../schedule/stages.js";
import { BindingStage, type Device, type Stored } from "./binding.js";
import { DirectStages } from "./direct.js";
import { OutOfMemoryError } from "./memory.js";
import { loadRuntime } from "./runtime.js";

export type { Device };

export function backendFor(device: Device): Backend {
  if (device !== "cpu") return "gpu";
  return loadRuntime().direct ? "direct" : "binding";
}

/** Stages that are loaded into ONNX Runtime, to be run one after another. */
export class Session {
  readonly #parts: readonly (DirectStages | BindingStage)[];

  private constructor(parts: readonly (DirectStages | BindingStage)[]) {
    this.#parts = parts;
  }

  /** Resident outputs stay on the device, which only `webgpu` allows. */
  static async create(
    stages: readonly Subgraph[],
    device: Device,
    isResident: (value: Value) => boolean = () => false,
  ): Promise<Session> {
    if (backendFor(device) === "direct") return new Session([new DirectStages(loadRuntime().direct!, stages)]);
    const parts: BindingStage[] = [];
    for (const stage of stages) parts.push(await BindingStage.create(stage, device, isResident));
    return new Session(parts);
  }

  /** Reads inputs from `values`. An output fills the array that `values` has for it, or is put there if resident. */
  async run(values: Map<Value, Stored>): Promise<void> {
    try {
      for (const part of this.#parts) await part.run(values);
    } catch (cause) {
      if (!/failed to allocate memory|bad_alloc|out of memory/i.test(messageOf(cause))) throw cause;
      throw new OutOfMemoryError("ONNX Runtime has no room for an operator's working space", { cause });
    }
  }

  release(): void {
    for (const part of this.#parts) if (part instanceof BindingStage) part.release();
  }
}
