// As in PyTorch, the first of equal maxima takes the whole gradient, or else the last NaN.
import { type Shape, sameShape, sizeOf } from "../../graph/graph.js";
import { patchPositions } from "../../lower/conv-unfolded.js";
import { castView } from "../../lower/rule.js";
import { arange, cat, full, tensor, where } from "../creation.js";
import { onnxOp, onnxOps, type Tensor, tensorOf, withGradient } from "../tensor.js";
import { currentTrace } from "../trace.js";

/** MaxPool's attributes. */
export type Window = Record<"kernel_shape" | "strides" | "pads", number[]>;

/**
 * For each maximum in `y`, its position among all the elements of `x`. `lastNaNs` has the place in the plane of each
 * window's last NaN, and is negative for a window that has none.
 */
type Search = (x: Tensor, y: Tensor, lastNaNs: Tensor, window: Window) => Tensor;

/** Float32 counts exactly up to here. */
const LARGEST_TILED_PLANE = 2 ** 24 - 2;

/** Numbers the elements of one plane, in float32. */
const placesIn = ({ shape }: Tensor): Tensor =>
  arange(shape[2]!).float().mul(shape[3]!).reshape([1, 1, -1, 1]).add(arange(shape[3]!));

const planeStarts = ({ shape }: Tensor): Tensor =>
  arange(shape[0]! * shape[1]!)
    .mul(sizeOf(shape.slice(2)))
    .reshape([...shape.slice(0, 2), 1, 1]);

const askMaxPool: Search = (x, y, lastNaNs, window) => {
  const [, positions] = onnxOps("MaxPool", [x], [y, { shape: y.shape, dtype: "int64" }], window);
  return where(lastNaNs.lt(0), positions!.int(), lastNaNs.int().add(planeStarts(x)));
};

/** Copies out every window, for WebGPU, whose MaxPool has no indices. */
const searchWindows: Search = (x, y, _, { kernel_shape, strides, pads }) => {
  const [planes, area, taps] = [x.shape[0]! * x.shape[1]!, sizeOf(x.shape.slice(2)), sizeOf(kernel_shape)];
  const shapes = { imageShape: x.shape, weightShape: [1, 1, ...kernel_shape], outputShape: y.shape };
  const places = tensor(patchPositions({ ...shapes, groups: 1, strides, dilations: [1, 1], padding: pads }));
  const padded = cat([x.reshape([planes, area]), full([planes, 1], 0)], 1);
  const windows = onnxOp("Gather", [padded, places], [planes, places.size], { axis: 1 }).reshape([...y.shape, taps]);
  // The first maximum is the furthest from the plane's end. Padding lies at the end, so it never wins.
  const distances = places
    .neg()
    .add(area)
    .reshape([...y.shape.slice(2), taps]);
  const furthest = windows.ge(y.unsqueeze(-1)).mul(distances).max(-1).maximum(1);
  return planeStarts(x).add(area).sub(furthest);
};

/**
 * For windows that lie edge to edge, on the CPU, where MaxPool's indices take twenty times as long as its values. Each
 * maximum claims its window with its distance from the window's last element, and a second pooling picks the first.
 */
const searchTiles: Search = (x, y, lastNaNs, window) => {
  const [height, width] = window.kernel_shape as [number, number];
  const [rows, columns] = [y.shape[2]! * height, y.shape[3]! * width];
  const cover = (images: Tensor): Tensor => images.narrow(2, 0, rows).narrow(3, 0, columns);
  const places = cover(placesIn(x));
  const lastPlaces = onnxOp("MaxPool", [places], [1, 1, ...y.shape.slice(2)], window);
  const nearest = { mode: "nearest", coordinate_transformation_mode: "asymmetric", nearest_mode: "floor" };
  const fillTiles = (pooled: Tensor): Tensor => {
    const shape = [...pooled.shape.slice(0, 2), rows, columns];
    return onnxOp("Resize", [pooled, tensor([]), tensor([1, 1, height, width])], shape, nearest);
  };
  const claims = cover(x).eq(fillTiles(y)).mul(fillTiles(lastPlaces).sub(places));
  const firstMaxima = lastPlaces.sub(onnxOp("MaxPool", [claims], y.shape, window));
  return where(lastNaNs.lt(0), firstMaxima, lastNaNs).int().add(planeStarts(x));
};

/** Adds each of `values` to its position in an array of zeros. */
function route(values: Tensor, positions: Tensor, shape: Shape, window: Window, areDistinct: boolean): Tensor {
  const wide = (indices: Tensor): Tensor => tensorOf(castView(currentTrace().graph, indices.view, "int64"));
  const routed = areDistinct
    ? onnxOp("MaxUnpool", [values, wide(positions)], shape, window)
    : onnxOp("ScatterElements", [full([sizeOf(shape)], 0), positions.flatten(), values.flatten()], undefined, {
        reduction: "add",
      }).reshape(shape);
  return withGradient(routed, [values], (gradient) => {
    const picked = onnxOp("Gather", [gradient.flatten(), positions], values.shape);
    return [withGradient(picked, [gradient], (outer) => [route(outer, positions, shape, window, areDistinct)])];
  });
}

export function maxPool(x: Tensor, shape: Shape, window: Window): Tensor {
  const { device } = currentTrace().target;
  const { kernel_shape, strides, pads } = window;
  const isEdgeToEdge = sameShape(kernel_shape, strides) && pads.every((width) => width === 0);
  const tiles = device === "cpu" && isEdgeToEdge && sizeOf(x.shape.slice(2)) <= LARGEST_TILED_PLANE;
  const fillsImage = tiles && strides.every((stride, axis) => x.shape[axis + 2]! % stride === 0);
  const search = tiles ? searchTiles : device === "webgpu" ? searchWindows : askMaxPool;
  // MaxPool passes over a NaN, and may give the lowest finite number for −∞. A second pooling finds such windows: its
  // marks are 0 for −∞, 1 for any other number, and 2 more than its place for a NaN.
  const marks = where(x.eq(x), x.gt(Number.NEGATIVE_INFINITY), placesIn(x).add(2));
  const [largest, mark] = [x, marks].map((images) => onnxOp("MaxPool", [images], shape, window)) as [Tensor, Tensor];
  const y = where(mark.gt(1), Number.NaN, where(mark.gt(0), largest, Number.NEGATIVE_INFINITY));
  return withGradient(y, [x], (gradient) => [
    route(gradient, search(x.detach(), y.detach(), mark.sub(2), window), x.shape, window, fillsImage),
  ]);
}
