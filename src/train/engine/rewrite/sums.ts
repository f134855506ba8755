// The gradient of a part is zeros with that part filled in. Adding such gradients up need not touch the zeros.
import { type Node, sameShape, sizeOf, type Value } from "../graph/graph.js";
import { dense, viewOf } from "../graph/view.js";
import { pad } from "../lower/rule.js";
import { integersOf, type Rule, unshaped } from "./rule.js";

/** The operands of an Add that broadcasts neither. */
function termsOf({ op, inputs, outputs }: Node): readonly Value[] {
  return op === "Add" && inputs.every(({ shape }) => sizeOf(shape) === sizeOf(outputs[0]!.shape)) ? inputs : [];
}

function isZeros(value: Value): boolean {
  const { op, inputs, data } = unshaped(value).node;
  return op === "Expand" ? isZeros(inputs[0]!) : data?.length === 1 && data[0] === 0;
}

/** An embedding's gradient goes straight into that of the layer that shares its weight, and a label's into softmax's. */
export const scatterIntoSum: Rule = (node, { graph, soleReader }) => {
  const terms = termsOf(node);
  const at = terms.map(unshaped).findIndex((term) => {
    const { op, inputs, attributes } = term.node;
    const adds = op.startsWith("Scatter") && attributes.reduction === "add";
    return adds && isZeros(inputs[0]!) && soleReader(term) === node;
  });
  if (at < 0) return undefined;
  const { node: scatter, shape } = unshaped(terms[at]!);
  const operands = scatter.inputs.with(0, graph.reshape(terms[1 - at]!, shape));
  return graph.op(scatter.op, operands, shape, scatter.attributes);
};

/** `part`, from `start` to `end` of one axis of an array of zeros. */
function placementOf({ op, inputs, attributes }: Node) {
  const widths = op === "Pad" && inputs.length === 2 && !attributes.mode ? integersOf(inputs[1]!) : undefined;
  const part = inputs[0]!;
  if (!widths || widths.some((width) => width < 0)) return undefined;
  const axes = [...part.shape.keys()].filter((axis) => widths[axis]! + widths[axis + part.shape.length]! > 0);
  const axis = axes[0]!;
  return axes.length === 1 ? { part, axis, start: widths[axis]!, end: widths[axis]! + part.shape[axis]! } : undefined;
}

/** The gradients of neighbouring slices, such as a query, key and value, or the steps of a sequence, lie end to end. */
export const joinPaddedParts: Rule = (node, { graph, soleReader }) => {
  const terms = termsOf(node).map(unshaped);
  const placements = terms.flatMap((term) => (soleReader(term) === node && placementOf(term.node)) || []);
  const [first, second] = placements.sort((a, b) => a.start - b.start);
  if (!first || !second || !sameShape(terms[0]!.shape, terms[1]!.shape)) return undefined;
  const { axis, start } = first;
  if (second.axis !== axis || second.start !== first.end) return undefined;

  const parts = [first.part, second.part].flatMap((part) =>
    part.node.op === "Concat" && part.node.attributes.axis === axis ? part.node.inputs : part,
  );
  const { shape } = terms[0]!;
  const joined = graph.op("Concat", parts, shape.with(axis, second.end - start), { axis });
  const widths = shape.map((size, each) => (each === axis ? [start, size - second.end] : [0, 0]));
  return dense(graph, pad(graph, viewOf(joined), widths));
};
