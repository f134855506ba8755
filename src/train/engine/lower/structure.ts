import { sizeOf } from "../graph/graph.js";
import { broadcastTo, dense, makeView, permute, reshape, viewOf } from "../graph/view.js";
import { type Reduction, reduceView } from "./reduce.js";
import { castView, flip, onNumbers, pad, type Rule, slice } from "./rule.js";

const REDUCTIONS: Record<string, Reduction> = {
  Add: "ReduceSum",
  Mul: "ReduceProd",
  Min: "ReduceMin",
  Max: "ReduceMax",
};

const reduce = onNumbers(({ graph, inputs, params }) =>
  reduceView(graph, REDUCTIONS[params.op]!, inputs[0]!, params.axis),
);

const broadcast: Rule = ({ inputs: [input], params, result }) => {
  const existing = [...input!.axes];
  const axes = result.shape.map((_, axis) => (params.axis.includes(axis) ? [] : existing.shift()!));
  return broadcastTo(makeView(input!.base, axes), result.shape);
};

const concatenate: Rule = ({ graph, inputs, params, result }) => {
  const parts = inputs.filter(({ shape }) => sizeOf(shape) > 0);
  const operands = parts.map((part) => dense(graph, castView(graph, part, result.dtype)));
  return viewOf(graph.op("Concat", operands, result.shape, { axis: params.axis }));
};

const split: Rule = ({ graph, inputs: [input], params }) => {
  let end = 0;
  return params.sizes.map((size: number) => {
    end += size;
    const bounds = input!.shape.map((length, axis) => (axis === params.axis ? [end - size, end] : [0, length]));
    return slice(graph, input!, bounds);
  });
};

export const structureRules: Record<string, Rule> = {
  reduce,
  broadcast,
  flip: ({ graph, inputs, params }) => flip(graph, inputs[0]!, params.axis),
  concatenate,
  split,
  transpose: ({ inputs, params }) => permute(inputs[0]!, params.perm),
  reshape: ({ graph, inputs, result }) => reshape(graph, inputs[0]!, result.shape),
  shrink: ({ graph, inputs, params }) => slice(graph, inputs[0]!, params.slice),
  pad: onNumbers(({ graph, inputs, params }) => pad(graph, inputs[0]!, params.width)),
};
