import { markThrownByAll } from "../../worker/elastic/interruption.js";
import type { Elements } from "../engine/graph/graph.js";
import { isAllFinite } from "../nn/optimizers/kernels.js";
import type { Training } from "./training.js";

const DEFAULT_MAX_SKIPPED_STEPS = 10;
const MAX_RANKS_NAMED = 16;

/** Where a rank met NaN or an infinity, from the root cause onwards. Synchronised batch norm spreads the later ones. */
const PLACES = ["batch", "loss", "gradients"] as const;
type Place = (typeof PLACES)[number];

/** Why a step is skipped. The kind is the same on every rank. `buffer` is given only on a rank that has one at fault. */
export type Fault =
  | { kind: "gradients"; isOwn: boolean }
  | { kind: "norm"; norm: number }
  | { kind: "buffer"; buffer: string | undefined };

interface Report {
  rank: number;
  place: Place | undefined;
  buffer: string | undefined;
  inARow: number;
}

function describeRanks(reports: readonly Report[]): string {
  const ranks = reports.map(({ rank }) => rank);
  const more = ranks.length > MAX_RANKS_NAMED ? ` and ${ranks.length - MAX_RANKS_NAMED} more` : "";
  return `rank${ranks.length > 1 ? "s" : ""} ${ranks.slice(0, MAX_RANKS_NAMED).join(", ")}${more}`;
}

function blame(fault: Fault, reports: readonly Report[]): string {
  if (fault.kind === "norm") return `the gradients' norm is ${fault.norm.toPrecision(2)}, which float32 cannot square`;
  if (fault.kind === "buffer") {
    const spoiled = reports.filter(({ buffer }) => buffer !== undefined);
    return `it would put NaN or Infinity in ${spoiled[0]!.buffer} on ${describeRanks(spoiled)}`;
  }
  const place = PLACES.find((each) => reports.some((report) => report.place === each));
  if (!place) return "the gradients are not finite";
  const ranks = describeRanks(reports.filter((report) => report.place === place));
  return `the gradients are not finite, because of NaN or an infinity in the ${place} of ${ranks}`;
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
  async noteSkip(fault: Fault, asksPeers: boolean): Promise<void> {
    const { group, rank, steps, options } = this.#training;
    const own: Report = {
      rank,
      place: this.#place ?? (fault.kind === "gradients" && fault.isOwn ? "gradients" : undefined),
      buffer: fault.kind === "buffer" ? fault.buffer : undefined,
      inARow: this.#inARow,
    };
    const reports = asksPeers ? await group!.allGatherObject<Report>(own) : [own];
    // A rank that replaced another has counted fewer, but all must give up together.
    this.#inARow = Math.max(...reports.map(({ inARow }) => inARow));
    // A loss scaler overflows the gradients on purpose, but never the loss.
    const areLossesFinite = !reports.some(({ place }) => place === "batch" || place === "loss");
    if (options.scaler && fault.kind === "gradients" && areLossesFinite) return;
    if (++this.#inARow > (options.maxSkippedSteps ?? DEFAULT_MAX_SKIPPED_STEPS)) {
      const error = new Error(
        `${this.#inARow} steps in a row were skipped, the last being step ${steps + 1}: ${blame(fault, reports)}; check the ` +
          "data, or lower the learning rate (maxSkippedSteps sets this limit)",
      );
      throw markThrownByAll(error);
    }
    if (rank === 0 || !asksPeers) console.warn(`tsrun: skipped step ${steps + 1}: ${blame(fault, reports)}`);
  }

  clear(): void {
    this.#place = undefined;
  }
}
