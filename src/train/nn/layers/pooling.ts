import { lax, numpy as np } from "@jax-js/jax";
import { sameShape } from "../../engine/graph/graph.js";
import { castView } from "../../engine/lower/rule.js";
import { arange, full, grad, tensor } from "../../engine/tensor/functions.js";
import { jaxOp, onnxOp, reluInputs, type Tensor, tensorOf, withGradient } from "../../engine/tensor/tensor.js";
import { currentTrace } from "../../engine/tensor/trace.js";
import { Module } from "../module.js";
import { perAxis, type Sizes } from "./convolution.js";

export interface PoolOptions {
  /** Default: the kernel's size. */
  stride?: Sizes;
  padding?: Sizes;
}

/** MaxPool's attributes. */
type Window = Record<"kernel_shape" | "strides" | "pads", number[]>;

abstract class Pooling extends Module {
  protected readonly kernel: number[];
  protected readonly stride: number[];
  protected readonly padding: number[];

  constructor(kernelSize: Sizes, { stride = kernelSize, padding = 0 }: PoolOptions = {}) {
    super();
    this.kernel = perAxis("kernelSize", kernelSize, 2, 1);
    this.stride = perAxis("stride", stride, 2, 1);
    this.padding = perAxis("padding", padding, 2, 0);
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

/** As in PyTorch, and unlike in jax-js, the first of equal maxima takes the whole gradient. */
export class MaxPool2d extends Pooling {
  forward(input: Tensor): Tensor {
    // The same values and gradients either way round, but this way the ReLU has fewer elements.
    const beforeRelu = reluInputs.get(input);
    if (beforeRelu) return this.forward(beforeRelu).relu();

    const shape = this.outputShape(input);
    const window = { kernel_shape: this.kernel, strides: this.stride, pads: [...this.padding, ...this.padding] };
    const tiles = sameShape(this.kernel, this.stride) && this.padding.every((width) => width === 0);
    const route = tiles && currentTrace().target.device === "cpu" ? routeInTiles : routeInWindows;
    const x = input.float();
    const y = onnxOp("MaxPool", [x], shape, window);
    return withGradient(y, [x], (gradient) => [route(x, y, gradient, window)]);
  }
}

/** Copies out every window. MaxPool's indices would say the same, but WebGPU lacks them. */
function routeInWindows(x: Tensor, y: Tensor, gradient: Tensor, { kernel_shape, strides, pads }: Window): Tensor {
  const widths = [0, 0, pads[0]!, pads[1]!].map((width): [number, number] => [width, width]);
  const unfold = (images: Tensor): Tensor =>
    jaxOp((array) => lax.reduceWindow(np.pad(array!, widths), (all) => all.ravel(), kernel_shape, strides), images);
  const windows = unfold(x);
  const isInside = unfold(full([1, 1, ...x.shape.slice(2)], 1));
  const winner = windows.eq(y.unsqueeze(-1)).mul(isInside).argmax(-1);
  const routed = winner.unsqueeze(-1).eq(arange(windows.shape[4]!)).mul(gradient.unsqueeze(-1));
  return grad(windows, [x], routed)[0]!;
}

/**
 * For windows that lie edge to edge, on the CPU, where MaxPool's indices take twenty times as long as its values. Each
 * maximum claims its window with its distance from the window's last element, and a second pooling picks the first.
 */
function routeInTiles(x: Tensor, y: Tensor, gradient: Tensor, window: Window): Tensor {
  const { graph } = currentTrace();
  const [height, width] = window.kernel_shape as [number, number];
  const [rows, columns] = [y.shape[2]! * height, y.shape[3]! * width];
  const covered = x.narrow(2, 0, rows).narrow(3, 0, columns);
  const places = arange(rows * columns).reshape([rows, columns]);
  const lastPlaces = onnxOp(
    "MaxPool",
    [places.float().reshape([1, 1, rows, columns])],
    [1, 1, ...y.shape.slice(2)],
    window,
  );
  const nearest = { mode: "nearest", coordinate_transformation_mode: "asymmetric", nearest_mode: "floor" };
  const fillTiles = (pooled: Tensor): Tensor =>
    onnxOp(
      "Resize",
      [pooled, tensor([]), tensor([1, 1, height, width])],
      [...pooled.shape.slice(0, 2), rows, columns],
      nearest,
    );

  const claims = covered.eq(fillTiles(y)).mul(fillTiles(lastPlaces).sub(places));
  const planes = arange(y.shape[0]! * y.shape[1]!).reshape([...y.shape.slice(0, 2), 1, 1]);
  const winners = planes
    .mul(rows * columns)
    .add(lastPlaces.int())
    .sub(onnxOp("MaxPool", [claims], y.shape, window).int());
  const indices = tensorOf(castView(graph, winners.view, "int64"));
  const margins = x.shape.map((size, axis): [number, number] => [0, size - covered.shape[axis]!]);
  return jaxOp((routed) => np.pad(routed!, margins), onnxOp("MaxUnpool", [gradient, indices], covered.shape, window));
}

/** Padding counts as zeros in the average. */
export class AvgPool2d extends Pooling {
  forward(input: Tensor): Tensor {
    this.outputShape(input);
    const widths = [0, 0, ...this.padding].map((width): [number, number] => [width, width]);
    return jaxOp(
      (x) => lax.reduceWindow(np.pad(x!, widths), (window) => window.mean(), this.kernel, this.stride),
      input.float(),
    );
  }
}
