import { checkNoMoreArguments, checkOptionNames, wholeNumber } from "../../../common/arguments.js";
import type { ElementRange, ShardedStateDict, StateDict, Stateful } from "../../../worker/state/stateful.js";
import type { Parameter } from "../../engine/tensor/variable.js";
import { compareWithSaved, Module } from "../module.js";
import { kernels } from "./kernels.js";
import { localRange, localTensors, ParameterShard, Shard, wholeTensors } from "./shard.js";

export interface MovingAverageOptions {
  /** How much of the average each update keeps. Default: 0.999. */
  decay?: number;
}

/** The weights that this rank holds, to be read or changed in place. */
async function localWeights(parameter: Parameter): Promise<Float32Array> {
  const shard = ParameterShard.of(parameter);
  if (shard) return shard.values();
  await parameter.storage.read();
  return parameter.storage.host() as Float32Array;
}

/**
 * An exponential moving average of a model's parameters, as PyTorch's `AveragedModel` with `get_ema_multi_avg_fn`.
 * If the parameters are sharded, so is the average.
 */
export class ExponentialMovingAverage implements Stateful {
  readonly #parameters: Map<string, Parameter>;
  readonly #averages = new Map<string, Shard>();
  readonly #decay: number;
  #updates = 0;
  #isApplied = false;

  constructor(model: Module, options: MovingAverageOptions = {}, ...extra: never[]) {
    if (!(model instanceof Module)) throw new TypeError("a moving average's first argument must be a Module");
    checkOptionNames("moving average", options, ["decay"]);
    checkNoMoreArguments("new ExponentialMovingAverage(model, options)", extra);
    const { decay = 0.999 } = options;
    if (!(typeof decay === "number" && decay >= 0 && decay <= 1)) {
      throw new RangeError(`decay must be a number from 0 to 1, but is ${decay}`);
    }
    this.#decay = decay;
    this.#parameters = new Map(model.namedParameters());
    for (const [name, { shape }] of this.#parameters) this.#averages.set(name, new Shard(shape));
  }

  /** Call it after each step. The first call copies the weights. */
  async update(...extra: never[]): Promise<void> {
    checkNoMoreArguments("update()", extra);
    const keep = this.#updates === 0 ? 0 : this.#decay;
    for (const [name, average] of this.#alignedAverages()) {
      const parameter = this.#parameters.get(name)!;
      const weights = await (ParameterShard.of(parameter)?.takeOver() ?? parameter.storage).read();
      kernels().blend(average.values(), keep, weights as Float32Array, 1 - keep);
    }
    this.#updates++;
  }

  /** Runs `body`, such as an evaluation or an export, while the model has the averaged weights. */
  async apply<Result>(body: () => Result | Promise<Result>, ...extra: never[]): Promise<Result> {
    checkNoMoreArguments("apply(body)", extra);
    if (typeof body !== "function") throw new TypeError("apply() takes the function to run with the averaged weights");
    if (this.#updates === 0) return body();
    const averages = this.#alignedAverages();
    this.#isApplied = true;
    await this.#swap(averages);
    try {
      return await body();
    } finally {
      await this.#swap(averages);
      this.#isApplied = false;
    }
  }

  /** The averaged parameters, under the model's names. If they are sharded, this gathers them. */
  async stateDict(...extra: never[]): Promise<StateDict> {
    checkNoMoreArguments("stateDict()", extra);
    const tensors = await wholeTensors(this.#updates > 0 ? this.#alignedAverages() : this.#parameters);
    return { tensors, values: { updates: this.#updates } };
  }

  /** @internal */
  async shardedStateDict(): Promise<ShardedStateDict> {
    return { tensors: await localTensors(this.#alignedAverages()), values: { updates: this.#updates } };
  }

  /** @internal */
  shardRange(name: string): ElementRange | undefined {
    return localRange(this.#parameters.get(name));
  }

  loadStateDict({ tensors, values }: StateDict, ...extra: never[]): void {
    checkNoMoreArguments("loadStateDict(state)", extra);
    compareWithSaved(this.#averages, tensors, "moving average");
    this.#updates = wholeNumber("the saved number of updates", values.updates, 0);
    for (const [name, average] of this.#alignedAverages()) average.load(tensors[name]!);
  }

  /** Gives each average the range that its parameter now has on this rank. */
  #alignedAverages(): Map<string, Shard> {
    if (this.#isApplied) throw new Error("the moving average cannot be used inside its own apply()");
    for (const [name, average] of this.#averages) {
      const shard = ParameterShard.of(this.#parameters.get(name)!);
      if (!shard) continue;
      average.setRange(shard.range);
      average.gather = this.#gather;
    }
    return this.#averages;
  }

  /** The trainer knows how to gather only the weights, so the averages take their place meanwhile. */
  readonly #gather = async (): Promise<Map<Shard, Float32Array>> => {
    const tensors = await this.apply(() => wholeTensors(this.#parameters));
    return new Map(Array.from(this.#averages, ([name, average]) => [average, tensors[name]!.data as Float32Array]));
  };

  async #swap(averages: Map<string, Shard>): Promise<void> {
    for (const [name, shard] of averages) {
      const parameter = this.#parameters.get(name)!;
      const [weights, average] = [await localWeights(parameter), shard.values()];
      const spread = ParameterShard.of(parameter);
      if (spread) spread.isAveraged = !spread.isAveraged;
      for (let i = 0; i < weights.length; i++) {
        const weight = weights[i]!;
        weights[i] = average[i]!;
        average[i] = weight;
      }
    }
  }
}
