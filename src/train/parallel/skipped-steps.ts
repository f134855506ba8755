import type { Elements } from "../engine/graph/graph.js";
import { isAllFinite } from "../nn/optimizers/kernels.js";
import type { Training } from "./training.js";

const DEFAULT_MAX_SKIPPED_STEPS = 10;
const MAX_RANKS_NAMED = 16;

/** Where a rank met NaN or an infinity, from the root cause onwards. Synchronised batch norm spreads the later ones. */
const PLACES = ["batch", "loss", "gradients"] as const;
type Place = (typeof PLACES)[number];

interface Report {
  rank: number;
  place: Place | undefined;
  inARow: number;
}

function blame(reports: readonly Report[]): string {
  const place = PLACES.find((each) => reports.some((report) => report.place === each));
  if (!place) return "the gradients are not finite";
  const ranks = reports.flatMap((report) => (report.place === place ? report.rank : []));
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
    const own: Report = {
      rank,
      place: this.#place ?? (wereOwnGradientsFinite ? undefined : "gradients"),
      inARow: this.#inARow,
    };
    const reports = asksPeers ? await group!.allGatherObject<Report>(own) : [own];
    // A rank that replaced another has counted fewer, but all must give up together.
    this.#inARow = Math.max(...reports.map(({ inARow }) => inARow));
    // A loss scaler overflows the gradients on purpose, but never the loss.
    if (options.scaler && !reports.some(({ place }) => place === "batch" || place === "loss")) return;
    if (++this.#inARow > (options.maxSkippedSteps ?? DEFAULT_MAX_SKIPPED_STEPS)) {
      throw new Error(
        `${this.#inARow} steps in a row were skipped, the last being step ${steps + 1}: ${blame(reports)}; check the ` +
          "data, or lower the learning rate (maxSkippedSteps sets this limit)",
      );
    }
    if (rank === 0 || !asksPeers) console.warn(`tsrun: skipped step ${steps + 1}: ${blame(reports)}`);
  }

  clear(): void {
    this.#place = undefined;
  }
}
