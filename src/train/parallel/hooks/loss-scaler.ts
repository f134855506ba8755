import { checkNoMoreArguments, checkOptionNames, wholeNumber } from "../../../common/arguments.js";
import type { StateDict } from "../../../worker/state/stateful.js";
import { isAllFinite } from "../../nn/optimizers/kernels.js";
import type { LossScaler } from "./hook.js";

export interface LossScalerOptions {
  /** Default: 65536. */
  initialScale?: number;
  /** Multiplies the scale after `growthInterval` good steps in a row. Default: 2. */
  growthFactor?: number;
  /** Multiplies the scale after an overflow. Default: 0.5. */
  backoffFactor?: number;
  /** Default: 2000. */
  growthInterval?: number;
}

/** Gradients that overflow even at this scale are not finite at any. */
const MIN_SCALE = 2 ** -24;

/** Keeps the scale as high as it can go without overflow, so that small gradients survive float16. */
export class DynamicLossScaler implements LossScaler {
  readonly #options: Required<LossScalerOptions>;
  #scale: number;
  #goodSteps = 0;
  #skippedSteps = 0;

  constructor(options: LossScalerOptions = {}, ...extra: never[]) {
    checkNoMoreArguments("new DynamicLossScaler(options)", extra);
    checkOptionNames("loss scaler", options, ["initialScale", "growthFactor", "backoffFactor", "growthInterval"]);
    const { initialScale = 65536, growthFactor = 2, backoffFactor = 0.5, growthInterval = 2000 } = options;
    if (!isScale(initialScale)) throw new RangeError("the loss scaler's initialScale must be a positive float32");
    if (!(growthFactor > 1)) throw new RangeError("the loss scaler's growthFactor must be above 1");
    if (!(backoffFactor > 0 && backoffFactor < 1)) {
      throw new RangeError("the loss scaler's backoffFactor must be between 0 and 1");
    }
    wholeNumber("the loss scaler's growthInterval", growthInterval, 1);
    this.#options = { initialScale, growthFactor, backoffFactor, growthInterval };
    this.#scale = initialScale;
  }

  get scale(): number {
    return this.#scale;
  }

  get skippedSteps(): number {
    return this.#skippedSteps;
  }

  update(gradients: readonly Float32Array[]): boolean {
    const { growthFactor, backoffFactor, growthInterval } = this.#options;
    if (!gradients.every(isAllFinite)) {
      if (this.#scale <= MIN_SCALE) {
        throw new Error(
          `the gradients are not finite even at a loss scale of ${this.#scale}, so scaling is not the cause; ` +
            "look for NaN in the data, or lower the learning rate",
        );
      }
      this.#scale *= backoffFactor;
      this.#goodSteps = 0;
      this.#skippedSteps++;
      return false;
    }
    if (++this.#goodSteps >= growthInterval) {
      if (isScale(this.#scale * growthFactor)) this.#scale *= growthFactor;
      this.#goodSteps = 0;
    }
    return true;
  }

  stateDict(): StateDict {
    return {
      tensors: {},
      values: { scale: this.#scale, goodSteps: this.#goodSteps, skippedSteps: this.#skippedSteps },
    };
  }

  loadStateDict({ values: { scale, goodSteps, skippedSteps } }: StateDict): void {
    if (!isScale(scale)) throw new Error("the saved state is not that of a loss scaler");
    this.#goodSteps = wholeNumber("the saved goodSteps", goodSteps, 0);
    this.#skippedSteps = wholeNumber("the saved skippedSteps", skippedSteps, 0);
    this.#scale = scale;
  }
}

function isScale(value: unknown): value is number {
  return typeof value === "number" && value > 0 && Number.isFinite(Math.fround(value));
}
