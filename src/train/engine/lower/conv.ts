import { range, sizeOf } from "../graph/graph.js";
import { broadcastTo, permute, reshape, type View, viewOf } from "../graph/view.js";
import { fastestConv } from "./conv-kernels.js";
import { castView, type Rule } from "./rule.js";

/** ONNX has groups of channels where jax-js has leading mapped axes. */
export const conv: Rule = ({ graph, inputs, params, result }) => {
  const mapped = result.shape.slice(0, params.vmapDims);
  const group = sizeOf(mapped);
  const [lhs, rhs] = inputs.map((input) => {
    const own = input.shape.slice(mapped.length);
    return reshape(graph, broadcastTo(castView(graph, input, "float32"), [...mapped, ...own]), [group, ...own]);
  }) as [View, View];
  const swapFirstTwo = [1, 0, ...range(lhs.shape.length).slice(2)];
  const [, batch, channels, ...inputSize] = lhs.shape as [number, number, number, ...number[]];
  const [, filters, ...filterShape] = rhs.shape as [number, number, ...number[]];
  const outputSize = result.shape.slice(mapped.length + 2);

  const output = fastestConv(graph, {
    images: reshape(graph, permute(lhs, swapFirstTwo), [batch, group * channels, ...inputSize]),
    weights: reshape(graph, rhs, [group * filters, ...filterShape]),
    outputShape: [batch, group * filters, ...outputSize],
    group,
    strides: params.strides,
    inputDilations: params.lhsDilation,
    dilations: params.rhsDilation,
    padding: params.padding,
  });
  const ungrouped = permute(reshape(graph, viewOf(output), [batch, group, filters, ...outputSize]), swapFirstTwo);
  return castView(graph, reshape(graph, ungrouped, result.shape), result.dtype);
};
