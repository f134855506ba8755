// Average pooling and interpolation make each output a weighted sum of a few inputs, one axis at a time. The gradient
// is such a sum too, so neither pass has to scatter.
import { range, sizeOf } from "../../graph/graph.js";
import { cat, full, tensor } from "../creation.js";
import { onnxOp, type Tensor, withGradient } from "../tensor.js";

/** For each output along an axis, the inputs that it adds up. */
export type Taps = readonly (readonly { index: number; weight: number }[])[];

function transposed(taps: Taps, inputs: number): Taps {
  const reverse = range(inputs).map((): Taps[number][number][] => []);
  for (const [output, list] of taps.entries()) {
    for (const { index, weight } of list) reverse[index]!.push({ index: output, weight });
  }
  return reverse;
}

/** Along the middle axis of [outer, inputs, inner]. */
function sumTaps(x: Tensor, taps: Taps): Tensor {
  const [outer, inputs, inner] = x.shape as [number, number, number];
  const most = taps.reduce((longest, { length }) => Math.max(longest, length), 1);
  // A missing tap reads a row of zeros. A weight of 0 would not do, since it turns an infinity into NaN.
  const source = taps.every(({ length }) => length === most) ? x : cat([x, full([outer, 1, inner], 0)], 1);
  const table = range(most).flatMap((turn) => taps.map((list) => list[turn] ?? { index: inputs, weight: 1 }));
  const indices = tensor(Int32Array.from(table, ({ index }) => index));
  let terms = onnxOp("Gather", [source, indices], [outer, table.length, inner], { axis: 1 });
  const weights = table.map(({ weight }) => weight);
  if (weights.some((weight) => weight !== 1)) terms = terms.mul(tensor(weights, [table.length, 1]));
  const sums = terms.reshape([outer, most, taps.length, inner]).sum(1);
  return withGradient(sums, [x], (gradient) => [sumTaps(gradient, transposed(taps, inputs))]);
}

/** Resamples the last axes. They are moved to the front meanwhile, where each tap is one long run of elements. */
export function resample(x: Tensor, tapsPerAxis: readonly Taps[]): Tensor {
  const [leading, sizes] = [x.shape.slice(0, -tapsPerAxis.length), x.shape.slice(-tapsPerAxis.length)];
  const planes = sizeOf(leading);
  let result = x.reshape([planes, sizeOf(sizes)]).transpose(0, 1);
  for (const [axis, taps] of tapsPerAxis.entries()) {
    const shape = [sizeOf(sizes.slice(0, axis)), sizes[axis]!, sizeOf(sizes.slice(axis + 1)) * planes];
    result = sumTaps(result.reshape(shape), taps);
    sizes[axis] = taps.length;
  }
  const planesFirst = result.reshape([sizeOf(sizes), planes]).transpose(0, 1);
  return planesFirst.reshape([...leading, ...sizes]);
}

/** Equal shares of the inputs from `start` up to `end`. */
export function averageOf(start: number, end: number, count = end - start): Taps[number] {
  return range(end - start).map((offset) => ({ index: start + offset, weight: 1 / count }));
}

/** Windows that cover `inputs` as evenly as they can, as in adaptive pooling. */
export function evenWindows(inputs: number, outputs: number): Taps {
  return range(outputs).map((at) =>
    averageOf(Math.floor((at * inputs) / outputs), Math.ceil(((at + 1) * inputs) / outputs)),
  );
}
