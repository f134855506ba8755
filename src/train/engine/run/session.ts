import { messageOf } from "../../../common/errors.js";
import type { Value } from "../graph/graph.js";
import type { Backend, Stage } from "../schedule/stages.js";
import { BindingStage } from "./binding.js";
import { DirectStages } from "./direct.js";
import { DirectGpuStage } from "./direct-gpu.js";
import type { Device, Stored } from "./gpu.js";
import { OutOfMemoryError } from "./memory.js";
import { loadRuntime } from "./runtime.js";

export type { Device };

export function backendFor(device: Device): Backend {
  if (device !== "cpu") return "gpu";
  return loadRuntime().direct ? "direct" : "binding";
}

/** Whether a session can leave its results on this device. */
export function keepsArrays(device: Device): boolean {
  return device === "webgpu" || (device === "cuda" && loadRuntime().direct !== undefined);
}

type Part = DirectStages | DirectGpuStage | BindingStage;

/** Stages that are loaded into ONNX Runtime, to be run one after another. */
export class Session {
  readonly #parts: readonly Part[];

  private constructor(parts: readonly Part[]) {
    this.#parts = parts;
  }

  /** Resident outputs stay on the device, where `keepsArrays` allows that. */
  static async create(
    stages: readonly Stage[],
    device: Device,
    isResident: (value: Value) => boolean = () => false,
  ): Promise<Session> {
    const { direct } = loadRuntime();
    if (direct && device === "cpu") return new Session([new DirectStages(direct, stages)]);
    if (direct) return new Session(stages.map((stage) => new DirectGpuStage(direct.addon, stage, device, isResident)));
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
    for (const part of this.#parts) if ("release" in part) part.release();
  }
}
