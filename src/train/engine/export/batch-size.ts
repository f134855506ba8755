// Shapes are fixed when a function is traced. To free the batch size, the function is traced at several sizes, and
// every number that differs between the traces is replaced by the formula that gives it.
import { type Graph, type Node, sameShape, type Value } from "../graph/graph.js";

/** Two fix a formula and the third tests it. They are primes, so that no axis of a model divides them by chance. */
export const TRIAL_SIZES: readonly number[] = [101, 107, 127];

/** factor × batchᵖᵒʷᵉʳ + offset */
interface Formula {
  factor: number;
  power: number;
  offset: number;
}

export function dependsOnBatchSize(what: string): Error {
  return new Error(
    `the batch size cannot be left free, since ${what} depends on it in a way that ONNX cannot follow; export ` +
      "without dynamicBatch, or keep the function from branching on that size and from cutting the batch into parts",
  );
}

/** `samples` has one number for each trial size. */
function fit(samples: readonly number[]): Formula | undefined {
  if (samples.every((sample) => Object.is(sample, samples[0]))) return { factor: 0, power: 1, offset: samples[0]! };
  for (const power of [1, 2]) {
    const sizes = TRIAL_SIZES.map((size) => size ** power);
    const factor = (samples[1]! - samples[0]!) / (sizes[1]! - sizes[0]!);
    const offset = samples[0]! - factor * sizes[0]!;
    const fits = samples.every((sample, at) => sample === factor * sizes[at]! + offset);
    if (fits && Number.isInteger(factor)) return { factor, power, offset };
  }
  return undefined;
}

/** An axis as a model's signature gives it, such as 10, "batch" or "2*batch". */
export function describeLength(samples: readonly number[]): number | string {
  const formula = fit(samples);
  if (!formula) throw dependsOnBatchSize("the shape of a result");
  const { factor, power, offset } = formula;
  if (factor === 0) return offset;
  const product = [...(factor === 1 ? [] : [factor]), ...Array(power).fill("batch")].join("*");
  return offset === 0 ? product : `${product}${offset > 0 ? "+" : ""}${offset}`;
}

/** Builds constants from the batch size, which is the length of one axis of `input`. */
export class BatchArithmetic {
  constructor(
    readonly graph: Graph,
    readonly input: Value,
    readonly axis: number,
  ) {}

  /** One value for a constant that each trace has a version of. */
  constantFor(versions: readonly Node[]): Value {
    const values = versions.map(({ outputs }) => outputs[0]!);
    const { shape, dtype } = values[0]!;
    const lists = versions.map(({ data }) => Array.from(data as ArrayLike<number>, Number));
    if (!values.every((value) => sameShape(value.shape, shape)))
      return this.graph.cast(this.#range(values, lists), dtype);
    if (lists.every((list) => list.every((item, at) => Object.is(item, lists[0]![at])))) {
      return this.graph.constant(lists[0]!, shape, dtype);
    }
    const formulas = lists[0]!.map((_, at) => fit(lists.map((list) => list[at]!)));
    return this.graph.cast(this.#evaluate(formulas, shape), dtype);
  }

  #evaluate(formulas: readonly (Formula | undefined)[], shape: Value["shape"]): Value {
    if (!formulas.every((formula) => Number.isInteger(formula?.offset))) throw dependsOnBatchSize("a constant");
    const { graph, input, axis } = this;
    const lengths = graph.op("Shape", [input], [input.shape.length], {}, "int64");
    const batch = graph.op("Gather", [lengths, graph.scalar(axis, "int64")], []);
    const list = (pick: (formula: Formula) => number): Value =>
      graph.constant((formulas as Formula[]).map(pick), shape, "int64");
    const factors = (power: number): Value => list((formula) => (formula.power === power ? formula.factor : 0));
    const step = (sum: Value, next: Value): Value =>
      graph.op("Add", [graph.op("Mul", [sum, batch], shape), next], shape);
    const linear = formulas.some((formula) => formula!.power === 2) ? step(factors(2), factors(1)) : factors(1);
    return step(
      linear,
      list(({ offset }) => offset),
    );
  }

  /** For what `arange` gives. */
  #range(values: readonly Value[], lists: readonly number[][]): Value {
    const step = lists[0]![1]! - lists[0]![0]!;
    const isRange = lists.every((list) => list.every((item, at) => item === list[0]! + at * step));
    if (!isRange || !Number.isInteger(step) || values.some(({ shape }) => shape.length !== 1)) {
      throw dependsOnBatchSize("the shape of a constant");
    }
    const limits = [lists.map((list) => list[0]!), lists.map((list) => list.at(-1)! + step)];
    const [start, end] = limits.map((samples) => this.#evaluate([fit(samples)], []));
    return this.graph.op("Range", [start!, end!, this.graph.scalar(step, "int64")], values[0]!.shape);
  }
}
