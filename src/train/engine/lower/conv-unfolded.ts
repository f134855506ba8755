// A convolution's weight gradient as a matrix product with the image's patches. It suits every shape and device.
import { type Graph, range, sizeOf, type Value } from "../graph/graph.js";
import { dense, permute, reshape, type View, viewOf } from "../graph/view.js";
import { areaOf, type Geometry } from "./conv-geometry.js";
import { pad, slice } from "./rule.js";

/** Patches are many times the size of the images, so they are made for a part of the batch at a time. */
const PATCH_ELEMENTS = 2 ** 21;
const MOST_PARTS = 32;

/** For each output and then each tap, the position that it reads. Padding is one position past the image's end. */
export function patchPositions({ imageShape, weightShape, outputShape, strides, dilations, padding }: Geometry) {
  const [outputs, taps, outside] = [areaOf(outputShape), areaOf(weightShape), areaOf(imageShape)];
  const positions = new Int32Array(outputs * taps);
  for (const axis of range(strides.length)) {
    const [[size, step], [outputSize, outputStep], [tapSize, tapStep]] = [imageShape, outputShape, weightShape].map(
      (shape) => [shape[axis + 2]!, sizeOf(shape.slice(axis + 3))],
    ) as [[number, number], [number, number], [number, number]];
    for (let output = 0, index = 0; output < outputs; output++) {
      const start = (Math.floor(output / outputStep) % outputSize) * strides[axis]! - padding[axis]!;
      for (let tap = 0; tap < taps; tap++, index++) {
        const at = start + (Math.floor(tap / tapStep) % tapSize) * dilations[axis]!;
        positions[index] = at < 0 || at >= size ? outside : Math.min(positions[index]! + at * step, outside);
      }
    }
  }
  return positions;
}

export function unfoldedWeightGradient(graph: Graph, images: View, gradient: View, geometry: Geometry): View {
  const { imageShape, weightShape, outputShape, groups } = geometry;
  const [batch, filters, channels] = [imageShape[0]!, weightShape[0]! / groups, weightShape[1]!];
  const [area, outputs, taps] = [imageShape, outputShape, weightShape].map(areaOf) as [number, number, number];
  const positions = patchPositions(geometry);
  const indices = graph.constant(positions, [positions.length], "int32");
  const readsEachOnce = positions.length === area && positions.every((position, index) => position === index);
  const margins = [0, 0, Number(positions.includes(area)), 0].map((after) => [0, after]);

  const sumOver = (start: number, count: number): Value => {
    const part = (view: View, shape: number[]): View => {
      const bounds = view.shape.map((size, axis) => (axis === 0 ? [start, start + count] : [0, size]));
      return reshape(graph, slice(graph, view, bounds), [count, groups, ...shape]);
    };
    const pixels = dense(graph, pad(graph, permute(part(images, [channels, area]), [1, 0, 3, 2]), margins));
    const patches = readsEachOnce
      ? pixels
      : graph.op("Gather", [pixels, indices], pixels.shape.with(2, positions.length), { axis: 2 });
    const factors = [
      graph.reshape(dense(graph, permute(part(gradient, [filters, outputs]), [1, 2, 0, 3])), [
        groups,
        filters,
        count * outputs,
      ]),
      graph.reshape(patches, [groups, count * outputs, taps * channels]),
    ];
    return graph.op("MatMul", factors, [groups, filters, taps * channels]);
  };

  // Adding up the parts must stay cheap beside making them.
  const budget = Math.max(PATCH_ELEMENTS, 4 * sizeOf(weightShape));
  const perPart = Math.max(Math.floor(budget / (positions.length * imageShape[1]!)), Math.ceil(batch / MOST_PARTS));
  let total = sumOver(0, Math.min(perPart, batch));
  for (let start = perPart; start < batch; start += perPart) {
    total = graph.op("Add", [total, sumOver(start, Math.min(perPart, batch - start))], total.shape);
  }
  const byTap = reshape(graph, viewOf(total), [groups * filters, taps, channels]);
  return reshape(graph, permute(byTap, [0, 2, 1]), weightShape);
}
