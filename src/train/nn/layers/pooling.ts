import { checkNoMoreArguments } from "../../../common/arguments.js";
import { range } from "../../engine/graph/graph.js";
import { maxPool } from "../../engine/tensor/fused/max-pool.js";
import { averageOf, evenWindows, resample } from "../../engine/tensor/fused/resample.js";
import { operation, reluInputs, type Tensor, withGradient } from "../../engine/tensor/tensor.js";
import { currentTrace } from "../../engine/tensor/trace.js";
import { checkLayerOptions, floating, perAxis, type Sizes, soleInput } from "../arguments.js";
import { Module } from "../module.js";

export interface PoolOptions {
  /** Default: the kernel's size. */
  stride?: Sizes;
  padding?: Sizes;
}

abstract class Pooling extends Module {
  protected readonly kernel: number[];
  protected readonly stride: number[];
  protected readonly padding: number[];

  constructor(kernelSize: Sizes, options: PoolOptions = {}, ...extra: never[]) {
    super();
    const isSubclass = Object.getPrototypeOf(new.target) !== Pooling;
    checkLayerOptions(new.target, isSubclass, options, ["stride", "padding"], extra);
    this.kernel = perAxis("kernelSize", kernelSize, 2, 1);
    this.stride = perAxis("stride", options.stride ?? kernelSize, 2, 1);
    this.padding = perAxis("padding", options.padding ?? 0, 2, 0);
    if (this.padding.some((width, axis) => 2 * width > this.kernel[axis]!)) {
      throw new RangeError(`padding of [${this.padding}] is more than half of the kernel, [${this.kernel}]`);
    }
  }

  protected outputShape(input: Tensor): number[] {
    const size = this.kernel.map(
      (width, axis) => Math.floor((input.shape[axis + 2]! + 2 * this.padding[axis]! - width) / this.stride[axis]!) + 1,
    );
    if (input.shape.length !== 4 || !size.every((length) => length > 0)) {
      throw new RangeError(
        `pooling over [${this.kernel}] takes [batch, channels, height, width] no smaller than that, but got ${input}`,
      );
    }
    return [...input.shape.slice(0, 2), ...size];
  }
}

export class MaxPool2d extends Pooling {
  forward(input: Tensor, ...extra: never[]): Tensor {
    const shape = this.outputShape(soleInput(this, input, extra));
    const window = { kernel_shape: this.kernel, strides: this.stride, pads: [...this.padding, ...this.padding] };
    const pool = (images: Tensor): Tensor => operation("maxPool", [floating(images)], (x) => maxPool(x, shape, window));
    const [plain, beforeRelu] = [pool(input), reluInputs.get(input)];
    if (!beforeRelu) return plain;
    // The ReLU has fewer elements if it comes second. That changes no gradient, but leaves out the one for `input`.
    const swapped = pool(beforeRelu).relu();
    return withGradient(swapped, [swapped, plain], (gradient) =>
      currentTrace().scope.sources?.has(input.view) ? [undefined, gradient] : [gradient],
    );
  }
}

/** Padding counts as zeros in the average. */
export class AvgPool2d extends Pooling {
  forward(input: Tensor, ...extra: never[]): Tensor {
    const sizes = this.outputShape(soleInput(this, input, extra)).slice(2);
    const taps = this.kernel.map((width, axis) =>
      range(sizes[axis]!).map((output) => {
        const start = output * this.stride[axis]! - this.padding[axis]!;
        return averageOf(Math.max(start, 0), Math.min(start + width, input.shape[axis + 2]!), width);
      }),
    );
    return operation("avgPool", [floating(input)], (x) => resample(x, taps));
  }
}

/** Averages over windows chosen so that the output has the given size. */
export class AdaptiveAvgPool2d extends Module {
  readonly #sizes: number[];

  constructor(outputSize: Sizes, ...extra: never[]) {
    super();
    checkNoMoreArguments("AdaptiveAvgPool2d(outputSize)", extra);
    this.#sizes = perAxis("outputSize", outputSize, 2, 1);
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    if (soleInput(this, input, extra).shape.length !== 4) {
      throw new RangeError(`adaptive pooling takes [batch, channels, height, width], but got ${input}`);
    }
    return operation("avgPool", [floating(input)], (x) => {
      if (this.#sizes.every((size) => size === 1)) return x.mean([2, 3], true);
      const taps = this.#sizes.map((size, axis) => evenWindows(x.shape[axis + 2]!, size));
      return resample(x, taps);
    });
  }
}
