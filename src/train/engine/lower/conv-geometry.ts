// The description of a convolution that every way of computing one shares.
import { type Graph, range, type Shape, sizeOf } from "../graph/graph.js";
import { broadcastTo, permute, reshape, type View, viewOf } from "../graph/view.js";
import { flip, pad, slice } from "./rule.js";

/** Along each spatial axis, output `o` and tap `t` read the image at `o × stride + t × dilation − padding`. */
export interface Geometry {
  /** [batch, channels, …] */
  imageShape: Shape;
  /** [filters, channels / groups, …] */
  weightShape: Shape;
  /** [batch, filters, …] */
  outputShape: Shape;
  groups: number;
  strides: readonly number[];
  dilations: readonly number[];
  /** Before each spatial axis; a negative amount crops. What comes after the axis follows from the shapes. */
  padding: readonly number[];
}

export const allOnes = (values: readonly number[]): boolean => values.every((value) => value === 1);
export const areaOf = (shape: Shape): number => sizeOf(shape.slice(2));

/** How much of the padded image the taps cover along a spatial axis. */
export function reach({ weightShape, outputShape, strides, dilations }: Geometry, axis: number): number {
  return (outputShape[axis + 2]! - 1) * strides[axis]! + (weightShape[axis + 2]! - 1) * dilations[axis]! + 1;
}

/** Takes `sizes` elements from `starts` along the last axes, with zeros wherever that lies outside. */
export function window(graph: Graph, view: View, starts: readonly number[], sizes: readonly number[]): View {
  const first = view.shape.length - sizes.length;
  const wanted = view.shape.map((size, axis) =>
    axis < first ? [0, size] : [starts[axis - first]!, starts[axis - first]! + sizes[axis - first]!],
  );
  const inside = wanted.map((pair, axis) => pair.map((edge) => Math.min(Math.max(edge, 0), view.shape[axis]!)));
  if (inside.some(([start, end]) => start === end)) {
    return broadcastTo(viewOf(graph.scalar(0)), [...view.shape.slice(0, first), ...sizes]);
  }
  const widths = wanted.map(([start, end], axis) => [inside[axis]![0]! - start!, end! - inside[axis]![1]!]);
  return pad(graph, slice(graph, view, inside), widths);
}

/** Turns [a, groups × b, …] into [b, groups × a, …]. */
export function swapBatchAndChannels(graph: Graph, view: View, groups: number): View {
  const [a, channels, ...size] = view.shape as [number, number, ...number[]];
  const split = reshape(graph, view, [a, groups, channels / groups, sizeOf(size)]);
  return reshape(graph, permute(split, [2, 1, 0, 3]), [channels / groups, groups * a, ...size]);
}

/** Reverses the taps of a kernel, and swaps filters and channels within each group. */
export function mirror(graph: Graph, weights: View, groups: number): View {
  const [filters, channels, ...size] = weights.shape as [number, number, ...number[]];
  const flipped = flip(graph, weights, range(weights.shape.length).slice(2));
  const split = reshape(graph, flipped, [groups, filters / groups, channels, sizeOf(size)]);
  return reshape(graph, permute(split, [0, 2, 1, 3]), [groups * channels, filters / groups, ...size]);
}
