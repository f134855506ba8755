import type { Elements } from "../engine/graph/graph.js";
import { isAllFinite } from "../nn/optimizers/kernels.js";
import type { Training } from "./training.js";

const DEFAULT_MAX_SKIPPED_STEPS = 10;
const MAX_RANKS_NAMED = 16;

/** Where a rank met NaN or an infinity, from the root cause onwards. Synchronised batch norm spreads the later ones. */
const PLACES = ["batch", "loss", "gradients"] as const;
type Place = (typeof PLACES)[number];

function blame(places: readonly (Place | undefined)[]): string {
  const place = PLACES.find((each) => places.includes(each));
  if (!place) return "the gradients are not finite";
  const ranks = places.flatMap((each, rank) => (each === place ? rank : []));
  const more = ranks.length > MAX_RANKS_NAMED ? ` and ${ranks.length - MAX_RANKS_NAMED} more` : "";
  const named = `rank${ranks.length > 1 ? "s" : ""} ${ranks.slice(0, MAX_RANKS_NAMED).join(", ")}${more}`;
  return `the gradients are not finite, because of NaN or an infinity in the ${place} of ${named}`;
}

/** Says why a step was skipped, and gives up after too many in a row. */
export class SkippedSteps {
  readonly #training: Training;
  #inARow = 0;
  #place: Place | undefined;

  constructor(training: Training) {
    this.#training = training;
  }

  notePass(loss: number, batch: readonly Elements[]): void {
    if (Number.isFinite(loss) || this.#place === "batch") return;
    this.#place = batch.some((input) => input instanceof Float32Array && !isAllFinite(input)) ? "batch" : "loss";
  }

  noteUpdate(): void {
    this.#inARow = 0;
  }

  /** `asksPeers` is for a step that all ranks skip together. Then all of them call this, and rank 0 speaks. */
  async noteSkip(wereOwnGradientsFinite: boolean, asksPeers: boolean): Promise<void> {
    const { group, rank, steps, options } = this.#training;
    const own = this.#place ?? (wereOwnGradientsFinite ? undefined : "gradients");
    const places = asksPeers ? await group!.allGatherObject(own) : Array<Place | undefined>(rank).concat(own);
    // A loss scaler overflows the gradients on purpose, but never the loss.
    if (options.scaler && !places.includes("batch") && !places.includes("loss")) return;
    if (++this.#inARow > (options.maxSkippedSteps ?? DEFAULT_MAX_SKIPPED_STEPS)) {
      throw new Error(
        `${this.#inARow} steps in a row were skipped, the last being step ${steps + 1}: ${blame(places)}; check the ` +
          "data, or lower the learning rate (maxSkippedSteps sets this limit)",
      );
    }
    if (rank === 0 || !asksPeers) console.warn(`tsrun: skipped step ${steps + 1}: ${blame(places)}`);
  }

  clear(): void {
    this.#place = undefined;
  }
}
