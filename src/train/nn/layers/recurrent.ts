// Recurrent layers are unrolled: a program holds the operations of every step.
import { wholeNumber } from "../../../common/arguments.js";
import { range, sameShape } from "../../engine/graph/graph.js";
import { arange, cat, checkIndices, full, stack, where } from "../../engine/tensor/functions.js";
import { operation, type Tensor, withGradient } from "../../engine/tensor/tensor.js";
import type { Parameter } from "../../engine/tensor/variable.js";
import { checkOptions, checkTensor, flag, floating } from "../arguments.js";
import { Module } from "../module.js";
import { Dropout } from "./dropout.js";
import { initialParameter, linear } from "./linear.js";

export interface RecurrentOptions {
  numLayers?: number;
  bias?: boolean;
  /** Takes and gives [batch, length, features] rather than [length, batch, features]. Default: false. */
  batchFirst?: boolean;
  /** The probability of dropout between layers. */
  dropout?: number;
  bidirectional?: boolean;
}

export interface RecurrentInputs<State> {
  /** The state to start from, each tensor of it [layers × directions, batch, hiddenSize]. Default: zeros. */
  hx?: State;
  /** [batch] integers. Past its length, a sequence's outputs are zeros and its state stays as it was. */
  lengths?: Tensor;
}

interface Cell {
  gates: number;
  /** How many tensors the state has. The first is the output. */
  states: number;
  /** Whether a step needs only the sum of what comes from the input and what comes from the state. */
  sums: boolean;
  step(fromState: Tensor, fromInput: Tensor, state: Tensor[]): Tensor[];
}

const LSTM_CELL: Cell = {
  gates: 4,
  states: 2,
  sums: true,
  step(gates, _, [, memory]) {
    const [input, forget, candidate, output] = gates.chunk(4, 1) as [Tensor, Tensor, Tensor, Tensor];
    const next = forget.sigmoid().mul(memory!).add(input.sigmoid().mul(candidate.tanh()));
    return [output.sigmoid().mul(next.tanh()), next];
  },
};

const GRU_CELL: Cell = {
  gates: 3,
  states: 1,
  sums: false,
  step(fromState, fromInput, [hidden]) {
    const [own, given] = [fromState.chunk(3, 1), fromInput.chunk(3, 1)];
    const [reset, update] = [0, 1].map((gate) => own[gate]!.add(given[gate]!).sigmoid());
    const candidate = own[2]!.mul(reset!).add(given[2]!).tanh();
    return [hidden!.sub(candidate).mul(update!).add(candidate)];
  },
};

interface Sweep {
  /** What the input adds to the gates: [length, batch, gates × hiddenSize]. */
  fromInputs: Tensor;
  weight: Tensor;
  bias: Tensor | undefined;
  state: Tensor[];
  /** For each step, [batch, 1] booleans. */
  isActive: Tensor[] | undefined;
  reverse: boolean;
}

/** One layer in one direction. Gives the outputs, and then the last state. */
function sweep(cell: Cell, { fromInputs, weight, bias, state, isActive, reverse }: Sweep): Tensor[] {
  const steps = range(fromInputs.shape[0]!);
  const [before, after]: [Tensor[], Tensor[]] = [[], []];
  const biases = (bias ?? full([], 0)).expand(fromInputs.shape);
  const offset = cell.sums ? fromInputs.add(biases) : biases;
  // Each step's product with the weight is added to its offset, so the two have the same gradient. The weight takes
  // its own from there, in one large product rather than one for each step.
  const offsets = withGradient(offset, [offset, weight], (gradient) => [
    gradient,
    gradient.flatten(0, 1).transpose(0, 1).matmul(cat(before)),
  ]).unbind(0);
  const inputs = cell.sums ? offsets : fromInputs.unbind(0);

  let current = state;
  for (const step of reverse ? steps.toReversed() : steps) {
    const hidden = current[0]!;
    const product = withGradient(hidden.matmul(weight.transpose(0, 1)), [hidden], (gradient) => [
      gradient.matmul(weight),
    ]);
    const next = cell.step(product.add(offsets[step]!), inputs[step]!, current);
    [before[step], after[step]] = [hidden, next[0]!];
    current = isActive ? current.map((old, part) => where(isActive[step]!, next[part]!, old)) : next;
  }
  return [stack(after), ...current];
}

abstract class Recurrent extends Module {
  /** The parameters are fields with PyTorch's names, such as `weight_ih_l0` and `bias_hh_l1_reverse`. */
  [name: `${"weight" | "bias"}_${"ih" | "hh"}_l${string}`]: Parameter;
  readonly dropout: Dropout;
  readonly #cell: Cell;
  readonly #inputSize: number;
  readonly #hiddenSize: number;
  readonly #batchFirst: boolean;
  /** For each layer and direction, the end of its parameters' names. */
  readonly #suffixes: string[][];

  constructor(cell: Cell, inputSize: number, hiddenSize: number, options: RecurrentOptions, extra: never[]) {
    super();
    checkOptions(new.target.name, options, ["numLayers", "bias", "batchFirst", "dropout", "bidirectional"], extra);
    const { numLayers = 1, bias = true, batchFirst = false, dropout = 0, bidirectional = false } = options;
    this.dropout = new Dropout(dropout);
    this.#cell = cell;
    this.#inputSize = wholeNumber("inputSize", inputSize, 1);
    this.#hiddenSize = wholeNumber("hiddenSize", hiddenSize, 1);
    this.#batchFirst = flag("batchFirst", batchFirst);
    const directions = flag("bidirectional", bidirectional) ? ["", "_reverse"] : [""];
    this.#suffixes = range(wholeNumber("numLayers", numLayers, 1)).map((layer) => directions.map((end) => layer + end));

    const create = (...columns: number[]): Parameter =>
      initialParameter([cell.gates * hiddenSize, ...columns], hiddenSize);
    for (const [layer, suffixes] of this.#suffixes.entries()) {
      for (const suffix of suffixes) {
        this[`weight_ih_l${suffix}`] = create(layer === 0 ? inputSize : directions.length * hiddenSize);
        this[`weight_hh_l${suffix}`] = create(hiddenSize);
        if (flag("bias", bias)) [this[`bias_ih_l${suffix}`], this[`bias_hh_l${suffix}`]] = [create(), create()];
      }
    }
  }

  /** @internal Gives the outputs, and then the last state. */
  protected unroll(input: Tensor, hx: readonly Tensor[] | undefined, lengths: Tensor | undefined): Tensor[] {
    if (checkTensor("a recurrent layer's input", input).shape.length !== 3 || input.shape[2] !== this.#inputSize) {
      const axes = this.#batchFirst ? "batch, length" : "length, batch";
      throw new RangeError(`this ${this.constructor.name} takes [${axes}, ${this.#inputSize}], but got ${input}`);
    }
    const lengthFirst = (x: Tensor): Tensor => (this.#batchFirst ? x.transpose(0, 1) : x);
    let x = lengthFirst(floating(input));
    const first = this.#firstState(hx, x.shape[1]!).map((part) => part.unbind(0));
    const inside = lengths && insideLengths(lengths, x);
    // Whatever the padding holds, even NaN, must reach no gradient.
    const masked = (values: Tensor): Tensor => (inside ? where(inside, values, 0) : values);
    const isActive = inside?.unbind(0);
    const last: Tensor[][] = [];

    x = masked(x);
    for (const [layer, suffixes] of this.#suffixes.entries()) {
      const source = layer === 0 ? x : this.dropout.forward(x);
      const outputs = suffixes.map((suffix, direction) => {
        const projected = linear(source, this[`weight_ih_l${suffix}`]!, this[`bias_ih_l${suffix}`]);
        const [weight, bias] = [this[`weight_hh_l${suffix}`]!, this[`bias_hh_l${suffix}`]];
        const start = first.map((parts) => parts[last.length]!);
        const [output, ...end] = operation("rnn", [projected, weight, bias, ...start], (fromInputs, w, b, ...state) =>
          sweep(this.#cell, { fromInputs, weight: w, bias: b, state, isActive, reverse: direction === 1 }),
        );
        last.push(end);
        return output!;
      });
      x = outputs.length === 1 ? outputs[0]! : cat(outputs, 2);
    }
    return [lengthFirst(masked(x)), ...range(this.#cell.states).map((part) => stack(last.map((end) => end[part]!)))];
  }

  #firstState(hx: readonly Tensor[] | undefined, batch: number): Tensor[] {
    const shape = [this.#suffixes.flat().length, batch, this.#hiddenSize];
    if (!hx) return range(this.#cell.states).map(() => full(shape, 0));
    if (!Array.isArray(hx) || hx.length !== this.#cell.states) throw new TypeError("an LSTM's hx must be [h, c]");
    return hx.map((part) => {
      if (sameShape(checkTensor("hx", part).shape, shape)) return floating(part);
      throw new RangeError(`hx must be [layers × directions, batch, hiddenSize], here [${shape}], but is ${part}`);
    });
  }
}

/** [length, batch, 1] booleans for sequences of [length, batch, features]. */
function insideLengths(lengths: Tensor, sequences: Tensor): Tensor {
  const [length, batch] = sequences.shape as [number, number];
  if (!sameShape(checkTensor("lengths", lengths).shape, [batch])) {
    throw new RangeError(`lengths must have one integer for each of the ${batch} sequences, but is ${lengths}`);
  }
  const checked = checkIndices(lengths, length + 1, "sequence length");
  return arange(length).reshape([length, 1, 1]).lt(checked.unsqueeze(1));
}

export class LSTM extends Recurrent {
  constructor(inputSize: number, hiddenSize: number, options: RecurrentOptions = {}, ...extra: never[]) {
    super(LSTM_CELL, inputSize, hiddenSize, options, extra);
  }

  /** Gives `[output, [h, c]]`. */
  forward(
    input: Tensor,
    inputs: RecurrentInputs<readonly [Tensor, Tensor]> = {},
    ...extra: never[]
  ): [Tensor, [Tensor, Tensor]] {
    checkOptions("LSTM.forward", inputs, ["hx", "lengths"], extra);
    const [output, hidden, memory] = this.unroll(input, inputs.hx, inputs.lengths);
    return [output!, [hidden!, memory!]];
  }
}

export class GRU extends Recurrent {
  constructor(inputSize: number, hiddenSize: number, options: RecurrentOptions = {}, ...extra: never[]) {
    super(GRU_CELL, inputSize, hiddenSize, options, extra);
  }

  /** Gives `[output, h]`. */
  forward(input: Tensor, inputs: RecurrentInputs<Tensor> = {}, ...extra: never[]): [Tensor, Tensor] {
    checkOptions("GRU.forward", inputs, ["hx", "lengths"], extra);
    return this.unroll(input, inputs.hx && [inputs.hx], inputs.lengths) as [Tensor, Tensor];
  }
}
