// Every product of two tensors is a contraction over labelled axes, and so is its derivative.
import { range, sizeOf } from "../graph/graph.js";
import { broadcastTo, makeView, type View } from "../graph/view.js";
import { dot } from "../lower/dot.js";
import { arange } from "./creation.js";
import { promote } from "./operands.js";
import { checkFits } from "./overflow.js";
import { checkTensor, operation, scalar, type Tensor, withGradient } from "./tensor.js";
import { currentTrace } from "./trace.js";

/** A tensor with a label for each axis. */
export interface Labelled {
  tensor: Tensor;
  labels: readonly string[];
}

function lengthOf(label: string, ...operands: Labelled[]): number {
  const { tensor, labels } = operands.find((operand) => operand.labels.includes(label))!;
  return tensor.shape[labels.indexOf(label)]!;
}

/** Each label stands once in at least two of the three lists. */
function contract(a: Labelled, b: Labelled, output: readonly string[]): Tensor {
  const shape = output.map((label) => lengthOf(label, a, b));
  const { dtype } = a.tensor;
  const summed = a.labels.filter((label) => !output.includes(label));
  const aligned = ({ tensor: { view }, labels }: Labelled): View => {
    const runsOf = (label: string) => view.axes[labels.indexOf(label)] ?? [];
    return makeView(view.base, [...output.map(runsOf), summed.flatMap(runsOf)]);
  };
  // The first operand gives the rows, so this order spares the result a transposition.
  const firstFree = output.find((label) => a.labels.includes(label) !== b.labels.includes(label));
  const inputs = (firstFree && b.labels.includes(firstFree) ? [b, a] : [a, b]).map(aligned);
  const result =
    sizeOf([a.tensor.size, b.tensor.size]) === 0
      ? broadcastTo(scalar(0, dtype).view, shape)
      : (dot({ graph: currentTrace().graph, inputs, params: {}, result: { shape, dtype } }) as View);
  return withGradient(result, [a.tensor, b.tensor], (tensor, _, wanted) => [
    wanted[0] && contract({ tensor, labels: output }, b, a.labels),
    wanted[1] && contract(a, { tensor, labels: output }, b.labels),
  ]);
}

function keepOnly({ tensor, labels }: Labelled, needed: readonly string[]): Labelled {
  const dropped = range(labels.length).filter((axis) => !needed.includes(labels[axis]!));
  if (dropped.length === 0) return { tensor, labels };
  return { tensor: tensor.sum(dropped), labels: labels.filter((label) => needed.includes(label)) };
}

/** A label that stands twice picks a diagonal. */
function withDistinctLabels({ tensor, labels }: Labelled): Labelled {
  const second = labels.findIndex((label, axis) => labels.indexOf(label) < axis);
  if (second < 0) return { tensor, labels };
  const first = labels.indexOf(labels[second]!);
  const length = tensor.shape[first]!;
  if (length !== tensor.shape[second])
    throw new RangeError(`axes ${first} and ${second} of ${tensor} have no diagonal`);
  const others = range(labels.length).filter((axis) => axis !== first && axis !== second);
  const squares = tensor.permute([...others, first, second]).flatten(-2);
  const diagonal = squares.indexSelect(-1, arange(0, length * length, length + 1));
  return withDistinctLabels({ tensor: diagonal, labels: [...others, first].map((axis) => labels[axis]!) });
}

/** Drops each axis of length 1 that another operand has longer, which is how it broadcasts. */
function withoutBroadcastAxes(operands: readonly Labelled[]): Labelled[] {
  const lengths = new Map<string, number>();
  for (const { tensor, labels } of operands) {
    for (const [axis, length] of tensor.shape.entries()) {
      if (length === 1) continue;
      const known = lengths.get(labels[axis]!) ?? length;
      if (known !== length) {
        const all = operands.map((operand) => operand.tensor).join(" and ");
        throw new RangeError(`${all} cannot be multiplied: axes of ${known} and ${length} would have to match`);
      }
      lengths.set(labels[axis]!, length);
    }
  }
  return operands.map(({ tensor, labels }) => {
    const stays = (_: unknown, axis: number): boolean => tensor.shape[axis] !== 1 || !lengths.has(labels[axis]!);
    return { tensor: tensor.reshape(tensor.shape.filter(stays)), labels: labels.filter(stays) };
  });
}

/** Multiplies from left to right, and sums over each label as soon as nothing later needs it. */
export function multiplyAll(operands: readonly Labelled[], output: readonly string[]): Tensor {
  const tensors = promote(operands.map(({ tensor }) => tensor));
  const pending = withoutBroadcastAxes(
    operands.map(({ labels }, at) => withDistinctLabels({ tensor: tensors[at]!, labels })),
  );
  let product = pending.shift()!;
  for (let next = pending.shift(); next; next = pending.shift()) {
    const needed = [...output, ...pending.flatMap(({ labels }) => labels)];
    const [a, b] = [keepOnly(product, [...needed, ...next.labels]), keepOnly(next, [...needed, ...product.labels])];
    const labels = [...new Set(needed)].filter((label) => a.labels.includes(label) || b.labels.includes(label));
    product = { tensor: contract(a, b, labels), labels };
  }
  const { tensor, labels } = keepOnly(product, output);
  return tensor.permute(output.map((label) => labels.indexOf(label)));
}

/** Labels for `count` axes that broadcast, which are matched from the last. */
export function batchLabels(count: number): string[] {
  return range(count).map((axis) => `.${count - axis}`);
}

/** `ellipsis` says how many axes "..." stands for, given the number of letters. */
function parseTerm(term: string, ellipsis: (letters: number) => number): string[] {
  if (!/^[a-z]*(\.\.\.)?[a-z]*$/i.test(term))
    throw new SyntaxError(`einsum takes letters and one "...", not "${term}"`);
  const [before, after] = term.split("...") as [string, string?];
  return [
    ...before,
    ...(after === undefined ? [] : [...batchLabels(ellipsis(before.length + after.length)), ...after]),
  ];
}

function parse(equation: string, tensors: readonly Tensor[]): { operands: Labelled[]; output: string[] } {
  const [left, right, ...rest] = equation.replace(/\s/g, "").split("->");
  const terms = left!.split(",");
  if (terms.length !== tensors.length || rest.length > 0) {
    throw new RangeError(`the equation "${equation}" is not one for ${tensors.length} tensors`);
  }
  const operands = tensors.map((tensor, at) => {
    const labels = parseTerm(terms[at]!, (letters) => Math.max(tensor.shape.length - letters, 0));
    if (labels.length !== tensor.shape.length)
      throw new RangeError(`"${terms[at]}" does not label the axes of ${tensor}`);
    return { tensor, labels };
  });
  const all = operands.flatMap(({ labels }) => labels);
  const broadcast = new Set(all.filter((label) => label.startsWith("."))).size;
  const single = all.filter((label) => !label.startsWith(".") && all.indexOf(label) === all.lastIndexOf(label));
  const output = parseTerm(right ?? `...${single.sort().join("")}`, () => broadcast);
  const stray = output.find((label, at) => !all.includes(label) || output.indexOf(label) < at);
  if (stray) throw new RangeError(`the result of "${equation}" has ${stray} twice, or no tensor has it`);
  return { operands, output };
}

/** Products and sums in Einstein's notation, as `torch.einsum` takes it: `einsum("bij,bjk->bik", a, b)`. */
export function einsum(equation: string, ...tensors: Tensor[] | [readonly Tensor[]]): Tensor {
  if (typeof equation !== "string") throw new TypeError('einsum() takes an equation first, such as "ij,jk->ik"');
  const multiply = (...factors: Tensor[]): Tensor => {
    const { operands, output } = parse(equation, factors);
    return multiplyAll(operands, output);
  };
  const inputs = tensors.flat().map(checkTensor);
  const result = operation("einsum", inputs, multiply);
  checkFits("einsum", result, () => multiply(...inputs.map((input) => input.float())));
  return result;
}
