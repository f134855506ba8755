// ONNX Runtime has no CUDA kernels for Atan and Asin, and would copy their operands to the CPU and back.
import type { Graph, Value } from "../graph/graph.js";

const SERIES_TERMS = 7;

function operators(graph: Graph, { shape }: Value): (op: string, ...inputs: (Value | number)[]) => Value {
  const toValue = (input: Value | number): Value => (typeof input === "number" ? graph.scalar(input) : input);
  return (op, ...inputs) => graph.op(op, inputs.map(toValue), shape);
}

/** For arguments from -1 to 1. */
function smallAtan(graph: Graph, x: Value): Value {
  const op = operators(graph, x);
  // Halving the angle brings the argument below 0.42, where Taylor's series is right to float32 after a few terms.
  const t = op("Div", x, op("Add", op("Sqrt", op("Add", op("Mul", x, x), 1)), 1));
  const square = op("Mul", t, t);
  let series: Value | number = 2 / (2 * SERIES_TERMS + 1);
  for (let term = SERIES_TERMS - 1; term >= 0; term--)
    series = op("Sub", 2 / (2 * term + 1), op("Mul", square, series));
  return op("Mul", t, series);
}

export function atanWithoutKernel(graph: Graph, x: Value): Value {
  const op = operators(graph, x);
  const isSmall = graph.op("Less", [op("Abs", x), graph.scalar(1)], x.shape, {}, "bool");
  const choose = (ifSmall: Value, ifLarge: Value): Value =>
    graph.op("Where", [isSmall, ifSmall, ifLarge], x.shape, {}, "float32");
  const angle = smallAtan(graph, choose(x, op("Reciprocal", x)));
  return choose(angle, op("Sub", op("Mul", op("Sign", x), Math.PI / 2), angle));
}

export function asinWithoutKernel(graph: Graph, x: Value): Value {
  const op = operators(graph, x);
  const cosine = op("Sqrt", op("Mul", op("Sub", 1, x), op("Add", x, 1)));
  return op("Mul", smallAtan(graph, op("Div", x, op("Add", cosine, 1))), 2);
}
