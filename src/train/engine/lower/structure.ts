import { sizeOf } from "../graph/graph.js";
import { broadcastTo, dense, makeView, otherAxes, permute, type Run, reshape, viewOf } from "../graph/view.js";
import { castView, flip, onNumbers, pad, type Rule, slice } from "./rule.js";

const REDUCTIONS: Record<string, string> = { Add: "ReduceSum", Mul: "ReduceProd", Min: "ReduceMin", Max: "ReduceMax" };

/** Reduces the elements where they lie, so that a transposed view is never copied first. */
const reduce = onNumbers(({ graph, inputs: [input], params }) => {
  const repeats = input!.axes.flat().some((run) => run.stride === 0);
  const view = repeats ? viewOf(dense(graph, input!)) : input!;
  const reduced = new Set<Run>(params.axis.flatMap((axis: number) => view.axes[axis]));
  const stored = view.axes.flat().toSorted((a, b) => b.stride - a.stride);
  const sizes = stored.map((run) => run.size);

  // One group of neighbouring axes at a time, innermost first: ONNX Runtime has fast kernels only for those.
  let value = view.base;
  for (let end = stored.length; end > 0; end--) {
    if (!reduced.has(stored[end - 1]!)) continue;
    const start = stored.findLastIndex((run, index) => index < end && !reduced.has(run)) + 1;
    const [outer, inner] = [sizes.slice(0, start), sizes.slice(end)].map((part) =>
      sizeOf(part) > 1 ? [sizeOf(part)] : [],
    );
    const operand = graph.reshape(value, [...outer!, sizeOf(sizes.slice(start, end)), ...inner!]);
    value = graph.op(REDUCTIONS[params.op]!, [operand, graph.integers([outer!.length])], [...outer!, 1, ...inner!]);
    sizes.fill(1, start, end);
    end = start + 1;
  }
  const moved = (run: Run): Run => ({ size: run.size, stride: sizeOf(sizes.slice(stored.indexOf(run) + 1)) });
  return makeView(
    value,
    otherAxes(view, params.axis).map((axis) => view.axes[axis]!.map(moved)),
  );
});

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
