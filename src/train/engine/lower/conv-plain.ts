// ONNX's own convolution operators, which every device has.
import type { Graph, Shape, Value } from "../graph/graph.js";
import { dense, type View, viewOf } from "../graph/view.js";
import { type Geometry, reach, window } from "./conv-geometry.js";

/** Pads that are equal on both sides go into the operator. Others are made real, since CUDA has no kernel for them. */
export function plainConv(graph: Graph, images: View, weights: View, geometry: Geometry): View {
  const { imageShape, outputShape, groups, strides, dilations, padding } = geometry;
  const isEven = padding.every((width, axis) => {
    const spare = imageShape[axis + 2]! + 2 * width - reach(geometry, axis);
    return width >= 0 && spare >= 0 && spare < strides[axis]!;
  });
  const starts = padding.map((width) => -width);
  const sizes = padding.map((_, axis) => reach(geometry, axis));
  const input = isEven ? images : window(graph, images, starts, sizes);
  const pads = [...padding, ...padding].map((width) => (isEven ? width : 0));
  const attributes = { group: groups, strides, dilations, pads };
  return viewOf(graph.op("Conv", [dense(graph, input), dense(graph, weights)], outputShape, attributes));
}

/** Spreads each output over the image. As in `plainConv`, the operator never gets unequal pads. */
export function plainConvTranspose(graph: Graph, outputs: View, weights: View, geometry: Geometry): View {
  const { imageShape, groups, strides, dilations, padding } = geometry;
  const operands = [dense(graph, outputs), dense(graph, weights)];
  const spread = (shape: Shape, more: object): Value =>
    graph.op("ConvTranspose", operands, shape, { group: groups, strides, dilations, ...more });
  const whole = padding.map((_, axis) => reach(geometry, axis));
  const spare = padding.map((width, axis) => imageShape[axis + 2]! + 2 * width - whole[axis]!);
  if (spare.every((extra, axis) => padding[axis]! >= 0 && extra >= 0 && extra < strides[axis]!)) {
    return viewOf(spread(imageShape, { pads: [...padding, ...padding], output_padding: spare }));
  }
  return window(graph, viewOf(spread([...imageShape.slice(0, 2), ...whole], {})), padding, imageShape.slice(2));
}
