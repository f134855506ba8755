import { ProgramCache } from "../engine/run/cache.js";
import { Program } from "../engine/run/program.js";
import type { Device } from "../engine/run/session.js";
import { targetFor } from "../engine/run/target.js";
import { runtimeScalar } from "../engine/tensor/functions.js";
import { scalar, type Tensor, tensorOf } from "../engine/tensor/tensor.js";
import { Trace } from "../engine/tensor/trace.js";
import type { Gradient } from "./gradients.js";
import type { DataParallelOptions } from "./options.js";

/** PyTorch's guard against a norm of zero. */
const NORM_EPSILON = 1e-6;

function clip(gradients: Tensor[], { clipNorm, clipValue }: DataParallelOptions): Tensor[] {
  const limited = clipValue ? gradients.map((gradient) => gradient.clamp(-clipValue, clipValue)) : gradients;
  if (!clipNorm) return limited;
  const norm = limited
    .map((gradient) => gradient.square().sum())
    .reduce((a, b) => a.add(b))
    .sqrt();
  const factor = scalar(clipNorm).div(norm.add(NORM_EPSILON)).minimum(1);
  return limited.map((gradient) => gradient.mul(factor));
}

/** Unscales and clips the exchanged gradients, and takes the optimizer's step, all on the device. */
export class Updater {
  readonly #options: DataParallelOptions;
  readonly #programs = new ProgramCache<{ program: Program }>();
  #lrFactor = 1;
  #lossScale = 1;

  constructor(options: DataParallelOptions) {
    this.#options = options;
  }

  async apply(gradients: readonly Gradient[], step: number, lossScale: number, device: Device): Promise<void> {
    if (gradients.length === 0) return;
    const { optimizer, schedule } = this.#options;
    this.#lossScale = lossScale;
    this.#lrFactor = schedule ? schedule(step) : 1;
    if (!(Number.isFinite(this.#lrFactor) && this.#lrFactor >= 0)) {
      throw new RangeError(
        `the schedule must give a factor of at least 0, but gave ${this.#lrFactor} for step ${step}`,
      );
    }
    const key = gradients.map(({ name }) => name).join();
    const { program } = await this.#programs.get(key, () => this.#compile(gradients, device));
    await program.run({ batch: gradients.map(({ data }) => data), idle: false, stream: [] });
    for (const { parameter } of gradients) optimizer.slots.get(parameter)!.steps++;
  }

  async #compile(gradients: readonly Gradient[], device: Device): Promise<{ program: Program }> {
    const { optimizer, scaler } = this.#options;
    const trace = new Trace(await targetFor(device));
    trace.record(() => {
      const inputs = gradients.map(({ parameter }, position) => tensorOf(trace.input(parameter, position)));
      const inverseScale = runtimeScalar(() => 1 / this.#lossScale);
      const unscaled = scaler ? inputs.map((input) => input.mul(inverseScale)) : inputs;
      for (const [position, gradient] of clip(unscaled, this.#options).entries()) {
        const slot = optimizer.slots.get(gradients[position]!.parameter)!;
        optimizer.update(slot, gradient, () => slot.settings.lr * this.#lrFactor);
      }
    });
    return { program: await Program.compile(trace, [[]]) };
  }
}
