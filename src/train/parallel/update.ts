import { selectDevice } from "../engine/device.js";
import { ProgramCache } from "../engine/run/cache.js";
import { span } from "../engine/run/profile.js";
import { Program } from "../engine/run/program.js";
import type { Device } from "../engine/run/session.js";
import { targetFor } from "../engine/run/target.js";
import { changingWeights } from "../engine/run/weight-lock.js";
import { runtimeScalar } from "../engine/tensor/functions.js";
import { type Tensor, tensorOf } from "../engine/tensor/tensor.js";
import { Trace } from "../engine/tensor/trace.js";
import type { Parameter } from "../engine/tensor/variable.js";
import { kernels } from "../nn/optimizers/kernels.js";
import type { ParameterState } from "../nn/optimizers/optimizer.js";
import type { NamedParameters, Strategy } from "./strategy.js";
import type { Training } from "./training.js";

/** PyTorch's guard against a norm of zero. */
const NORM_EPSILON = 1e-6;

/** One parameter's step. Parameters with the same settings and age share their coefficients. */
interface Update {
  name: string;
  parameter: Parameter;
  state: ParameterState;
  coefficients: Float32Array;
}

/** Unscales and clips the reduced gradients, and takes the optimizer's step. */
export class Updater {
  readonly #training: Training;
  readonly #strategy: Strategy;
  readonly #programs = new ProgramCache<{ program: Program }>();
  #updatesOnDevice: Update[] = [];

  constructor(training: Training, strategy: Strategy) {
    this.#training = training;
    this.#strategy = strategy;
  }

  /** The joint L2 norm of the unscaled gradients, the same on all ranks. It is finite only if all of them are. */
  async gradientNorm(lossScale: number): Promise<number> {
    const { gradients } = this.#strategy;
    const { clipValue = Number.POSITIVE_INFINITY } = this.#training.options;
    let sum = 0;
    for (const values of gradients.arrays()) sum += kernels().sumOfSquares(values, 1 / lossScale, clipValue);
    return Math.sqrt(await gradients.total(sum));
  }

  /** Whether squaring the gradients, as Adam does, could leave Infinity in the optimizer's state for good. */
  isTooLarge(norm: number): boolean {
    return !Number.isFinite(Math.fround(Math.min(norm, this.#training.options.clipNorm ?? norm) ** 2));
  }

  async apply(used: NamedParameters, lossScale: number, norm: number): Promise<void> {
    if (used.length === 0) return;
    const { device: choice, shard } = this.#training.options;
    const updates = this.#plan(used, lossScale, norm);
    const device = await selectDevice(choice);
    // Shards live on the host, where the collectives can reach them.
    await span("update", "optimizer", () =>
      device === "cpu" || shard ? changingWeights(() => this.#onHost(updates)) : this.#onDevice(updates, device),
    );
    for (const { state } of updates) state.steps++;
    await this.#strategy.weights.publish(updates.map(({ parameter }) => parameter));
  }

  #plan(used: NamedParameters, lossScale: number, norm: number): Update[] {
    const { steps, options } = this.#training;
    const { optimizer, schedule, clipNorm, clipValue = Number.POSITIVE_INFINITY } = options;
    const lrFactor = schedule ? schedule(steps) : 1;
    if (!(Number.isFinite(lrFactor) && lrFactor >= 0)) {
      throw new RangeError(`the schedule must give a factor of at least 0, but gave ${lrFactor} for step ${steps}`);
    }
    const clip = clipNorm ? Math.min(clipNorm / (norm + NORM_EPSILON), 1) : 1;
    const distinct: Update[] = [];
    return used.map(([name, parameter]) => {
      const state = optimizer.states.get(parameter)!;
      const { settings } = state;
      const twin = distinct.find((other) => other.state.settings === settings && other.state.steps === state.steps);
      if (twin) return { name, parameter, state, coefficients: twin.coefficients };
      const own = optimizer.rule.coefficients(settings, state.steps, settings.lr * lrFactor);
      distinct.push({
        name,
        parameter,
        state,
        coefficients: new Float32Array([1 / lossScale, clipValue, clip, ...own]),
      });
      return distinct.at(-1)!;
    });
  }

  #onHost(updates: readonly Update[]): void {
    const { gradients, weights } = this.#strategy;
    const kernel = kernels()[this.#training.options.optimizer.rule.kernel];
    for (const { parameter, state, coefficients } of updates) {
      const moments = [...state.moments.values()].map((moment) => moment.values());
      kernel(coefficients, weights.valuesOf(parameter), gradients.gradientOf(parameter), ...moments);
    }
  }

  /** The weights and moments stay on the GPU. */
  async #onDevice(updates: Update[], device: Device): Promise<void> {
    this.#updatesOnDevice = updates;
    const distinct = [...new Set(updates.map(({ coefficients }) => coefficients))];
    const key = updates.map(({ name, coefficients }) => `${name} ${distinct.indexOf(coefficients)}`).join();
    const { program } = await this.#programs.get(key, () => this.#compile(updates, device));
    for (const { state } of updates) for (const moment of state.moments.values()) moment.use();
    const batch = updates.map(({ parameter }) => this.#strategy.gradients.gradientOf(parameter));
    await program.run({ batch, isDummy: false, stream: [] });
  }

  async #compile(updates: readonly Update[], device: Device): Promise<{ program: Program }> {
    const { optimizer, clipValue } = this.#training.options;
    const trace = new Trace(await targetFor(device));
    const scalars = new Map<Float32Array, Tensor[]>();
    trace.record(() => {
      for (const [position, { parameter, state, coefficients }] of updates.entries()) {
        const scalarAt = (at: number): Tensor =>
          runtimeScalar(() => this.#updatesOnDevice[position]!.coefficients[at]!);
        if (!scalars.has(coefficients)) scalars.set(coefficients, [...coefficients.keys()].map(scalarAt));
        const [unscale, , clip, l2, ...own] = scalars.get(coefficients)!;
        const unscaled = tensorOf(trace.input(parameter, position)).mul(unscale!);
        const limited = clipValue ? unscaled.clamp(-clipValue, clipValue) : unscaled;
        const storages = [parameter.storage, ...Array.from(state.moments.values(), (moment) => moment.use())];
        const [weights, ...moments] = storages.map((storage) => tensorOf(trace.read(storage)));
        const results = optimizer.rule.trace(own, weights!, limited.mul(clip!).add(weights!.mul(l2!)), moments);
        for (const [at, { view }] of results.entries()) trace.assignments.set(storages[at]!, { view, shared: true });
      }
    });
    return { program: await Program.compile(trace, [[]]) };
  }
}
