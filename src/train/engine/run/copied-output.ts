import type { HostTensor } from "../../../worker/state/stateful.js";
import { allocate, type Elements } from "../graph/graph.js";
import type { View } from "../graph/view.js";

/** An output that each run copies out of the arena for its caller, so that a cached program holds no memory for it. */
export class CopiedOutput {
  #copy: Elements | undefined;

  constructor(readonly view: View) {}

  readonly target = (elements: Elements): void => {
    this.#copy = elements.slice();
  };

  /** Hands over the last run's copy. An output without elements need not have been part of the run. */
  take(): HostTensor {
    const data = this.#copy ?? allocate(this.view);
    this.#copy = undefined;
    return { data, shape: [...this.view.shape] };
  }
}
