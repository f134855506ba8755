import { type Attributes, type ElementType, type Graph, range, type Value, withoutReshape } from "../graph/graph.js";
import { broadcastTo, dense, type View, viewOf, withoutRepeats } from "../graph/view.js";
import { asinWithoutKernel, atanWithoutKernel } from "./inverse-trigonometry.js";
import { castView, type Equation, onNumbers, type Rule } from "./rule.js";

/** Applies an operator that broadcasts its inputs. */
export function pointwise(
  graph: Graph,
  op: string,
  inputs: Value[],
  attributes?: Attributes,
  dtype?: ElementType,
): Value {
  const rank = Math.max(...inputs.map(({ shape }) => shape.length));
  const shape = range(rank).map((axis) => Math.max(...inputs.map((input) => input.shape.at(axis - rank) ?? 1)));
  const dividesIntegers = (op === "Div" || op === "Mod") && inputs[0]!.dtype === "int32";
  return graph.op(op, dividesIntegers ? withoutMinusOne(graph, inputs) : inputs, shape, attributes, dtype);
}

/** Dividing −2³¹ by −1 would kill the process. So where the divisor is −1, both operands change their sign. */
function withoutMinusOne(graph: Graph, operands: Value[]): Value[] {
  const divisor = operands[1]!;
  if ((withoutReshape(divisor).node.data as Int32Array | undefined)?.includes(-1) === false) return operands;
  const integer = (value: number): Value => graph.scalar(value, "int32");
  const isMinusOne = graph.cast(pointwise(graph, "Equal", [divisor, integer(-1)], {}, "bool"), "int32");
  const signs = pointwise(graph, "Add", [pointwise(graph, "Mul", [isMinusOne, integer(-2)]), integer(1)]);
  return operands.map((operand) => pointwise(graph, "Mul", [operand, signs]));
}

/** Computes on the operands' distinct elements only, and repeats the result where they all repeat. */
function rule(compute: (graph: Graph, operands: Value[], equation: Equation) => Value): (equation: Equation) => View {
  return (equation) => {
    const { graph, inputs, result } = equation;
    const operands = inputs.map((input) => dense(graph, withoutRepeats(input)));
    return broadcastTo(viewOf(compute(graph, operands, equation)), result.shape);
  };
}

function arithmetic(compute: (graph: Graph, operands: Value[]) => Value): Rule {
  return onNumbers(
    rule((graph, operands, { result }) =>
      compute(
        graph,
        operands.map((operand) => graph.cast(operand, result.dtype)),
      ),
    ),
  );
}

function direct(op: string, attributes?: Attributes): Rule {
  return arithmetic((graph, operands) => pointwise(graph, op, operands, attributes));
}

/** jax-js writes a - b as a + (-b), and a / b as a × (1 / b). This finds the single operator again. */
function withInverse(op: string, inversion: string, inverseOp: string): Rule {
  return arithmetic((graph, operands) => {
    const index = operands.findLastIndex((operand) => withoutReshape(operand).node.op === inversion);
    if (index < 0) return pointwise(graph, op, operands);
    const inverted = operands[index]!;
    const original = graph.reshape(withoutReshape(inverted).node.inputs[0]!, inverted.shape);
    return pointwise(graph, inverseOp, [operands[1 - index]!, original]);
  });
}

const truncatedQuotient = arithmetic((graph, operands) => {
  const quotient = pointwise(graph, "Div", operands);
  if (quotient.dtype !== "float32") return quotient;
  const magnitude = pointwise(graph, "Floor", [pointwise(graph, "Abs", [quotient])]);
  return pointwise(graph, "Mul", [pointwise(graph, "Sign", [quotient]), magnitude]);
});

const COMPARISONS: Record<string, string> = {
  less: "Less",
  less_equal: "LessOrEqual",
  equal: "Equal",
  not_equal: "Equal",
};

const compare = rule((graph, operands, { params }) => {
  const dtype = operands.some((operand) => operand.dtype === "float32") ? "float32" : "int32";
  const alike = operands.map((operand) => graph.cast(operand, dtype));
  const outcome = pointwise(graph, COMPARISONS[params.op]!, alike, {}, "bool");
  return params.op === "not_equal" ? pointwise(graph, "Not", [outcome]) : outcome;
});

const where = onNumbers(
  rule((graph, [condition, ...choices], { result: { dtype } }) => {
    const operands = [graph.cast(condition!, "bool"), ...choices.map((choice) => graph.cast(choice, dtype))];
    return pointwise(graph, "Where", operands, {}, dtype);
  }),
);

const LOGIC: Record<string, string> = { and: "And", or: "Or", xor: "Xor" };

const combineBits = rule((graph, operands, { params, result: { dtype } }) => {
  const alike = operands.map((operand) => graph.cast(operand, dtype));
  return pointwise(graph, `${dtype === "bool" ? "" : "Bitwise"}${LOGIC[params.op]}`, alike);
});

export const elementwiseRules: Record<string, Rule> = {
  add: withInverse("Add", "Neg", "Sub"),
  mul: withInverse("Mul", "Reciprocal", "Div"),
  idiv: truncatedQuotient,
  mod: direct("Mod", { fmod: 1 }),
  min: direct("Min"),
  max: direct("Max"),
  neg: direct("Neg"),
  reciprocal: direct("Reciprocal"),
  floor: direct("Floor"),
  ceil: direct("Ceil"),
  sin: direct("Sin"),
  cos: direct("Cos"),
  asin: arithmetic((graph, [x]) => (graph.isForCuda ? asinWithoutKernel(graph, x!) : pointwise(graph, "Asin", [x!]))),
  atan: arithmetic((graph, [x]) => (graph.isForCuda ? atanWithoutKernel(graph, x!) : pointwise(graph, "Atan", [x!]))),
  exp: direct("Exp"),
  log: direct("Log"),
  erf: direct("Erf"),
  erfc: arithmetic((graph, operands) => pointwise(graph, "Sub", [graph.scalar(1), pointwise(graph, "Erf", operands)])),
  sqrt: direct("Sqrt"),
  bit_combine: combineBits,
  compare,
  where,
  cast: ({ graph, inputs, result }) => castView(graph, inputs[0]!, result.dtype),
  stop_gradient: ({ inputs }) => inputs[0]!,
};
