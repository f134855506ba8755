// What both ways of running a stage on a GPU share.
import type { Elements } from "../graph/graph.js";

export type Device = "cpu" | "webgpu" | "cuda";

/** Elements in a GPU's memory. `tensor` means something only to the kind of stage that made it. */
export interface DeviceArray {
  device: Device;
  /** Undefined once it is disposed of. */
  readonly tensor: object | undefined;
  dispose(): void;
}

export type Stored = Elements | DeviceArray;

/** This process's GPU, as CUDA numbers them. */
export const cudaGpu = { index: 0 };

/** Frees the arrays of variables that were dropped. */
const forgotten = new FinalizationRegistry<() => void>((free) => free());

/** A session's arrays keep it open, since freeing one after it crashes the process. */
export class GpuArrays {
  #holders = 1;

  constructor(
    private readonly device: Device,
    private readonly closeSession: () => void,
  ) {}

  hold(tensor: object, freeTensor: () => void): DeviceArray {
    this.#holders++;
    let isFreed = false;
    const dispose = (): void => {
      if (isFreed) return;
      isFreed = true;
      forgotten.unregister(dispose);
      freeTensor();
      this.release();
    };
    const array = {
      device: this.device,
      get tensor() {
        return isFreed ? undefined : tensor;
      },
      dispose,
    };
    forgotten.register(array, dispose, dispose);
    return array;
  }

  release(): void {
    if (--this.#holders === 0) this.closeSession();
  }
}
