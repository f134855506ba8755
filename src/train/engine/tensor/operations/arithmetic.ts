import { checkOptionNames } from "../../../../common/arguments.js";
import { where } from "../creation.js";
import { checkDivisors } from "../divisors.js";
import { batchLabels, multiplyAll } from "../einsum.js";
import { elementwise, promote, withSlopes } from "../operands.js";
import { checkTensor, type Operand, scalar, type Tensor, tensorOf } from "../tensor.js";

function scaled(what: string, other: Operand, options: { alpha?: number } = {}): Operand {
  checkOptionNames(what, options, ["alpha"]);
  const { alpha } = options;
  if (alpha === undefined) return other;
  return typeof other === "number" && typeof alpha === "number" ? other * alpha : mul(...promote([other, alpha]));
}

const unchanged = (gradient: Tensor): Tensor => gradient;

/** `alpha` multiplies `other` first. */
export function add(input: Tensor, other: Operand, options?: { alpha?: number }): Tensor {
  const operands = promote([input, scaled("add", other, options)], "bool");
  if (operands[0].dtype === "bool") return operands[0].logicalOr(operands[1]);
  return withSlopes(elementwise("Add", operands), operands, unchanged, unchanged);
}

/** `alpha` multiplies `other` first. */
export function sub(input: Tensor, other: Operand, options?: { alpha?: number }): Tensor {
  const operands = promote([input, scaled("sub", other, options)]);
  return withSlopes(elementwise("Sub", operands), operands, unchanged, neg);
}

export function mul(input: Tensor, other: Operand): Tensor {
  const [a, b] = promote([input, other], "bool");
  if (a.dtype === "bool") return a.logicalAnd(b);
  return withSlopes(
    elementwise("Mul", [a, b]),
    [a, b],
    (gradient) => mul(gradient, b),
    (gradient) => mul(gradient, a),
  );
}

/** What is left by a division that rounds towards zero. */
function fmod(a: Tensor, b: Tensor): Tensor {
  return tensorOf(elementwise("Mod", [a, b], a.dtype, { fmod: 1 }));
}

function roundsUp(rest: Tensor, divisor: Tensor): Tensor {
  return rest.ne(0).logicalAnd(rest.lt(0).ne(divisor.lt(0)));
}

function roundedQuotient(a: Tensor, b: Tensor, mode: "floor" | "trunc"): Tensor {
  const quotient = tensorOf(elementwise("Div", [a, b]));
  if (a.dtype === "int32") return mode === "trunc" ? quotient : sub(quotient, roundsUp(fmod(a, b), b));
  if (mode === "trunc") return where(quotient.lt(0), quotient.ceil(), quotient.floor());
  // The quotient may have been rounded up to a whole number, as 1 / 0.1 is. The remainder is exact.
  const rest = fmod(a, b);
  return where(b.eq(0), quotient, sub(div(sub(a, rest), b), roundsUp(rest, b)).round());
}

/** Gives float32, unless `roundingMode` is set and both sides are integers. */
export function div(input: Tensor, other: Operand, options?: { roundingMode?: "floor" | "trunc" }): Tensor {
  checkOptionNames("div", options ?? {}, ["roundingMode"]);
  const mode = options?.roundingMode;
  if (mode === "floor" || mode === "trunc") {
    const [a, b] = promote([input, other]);
    return roundedQuotient(a.detach(), checkDivisors(b.detach()), mode);
  }
  if (mode !== undefined) throw new TypeError(`unknown roundingMode "${mode}"; choose from floor, trunc`);
  const [a, b] = promote([input, other], "float32");
  return withSlopes(
    elementwise("Div", [a, b]),
    [a, b],
    (gradient) => div(gradient, b),
    (gradient, y) => neg(mul(gradient, div(y, b))),
  );
}

/** The result has the sign of `other`, as in Python. */
export function remainder(input: Tensor, other: Operand): Tensor {
  const [a, b] = promote([input, other]);
  const rest = fmod(a, checkDivisors(b));
  const result = where(roundsUp(rest, b), add(rest, b), rest);
  return withSlopes(result, [a, b], unchanged, (gradient) => neg(mul(gradient, div(a, b, { roundingMode: "floor" }))));
}

export function neg(input: Tensor): Tensor {
  const operands = promote([input]);
  return withSlopes(elementwise("Neg", operands), operands, neg);
}

export function square(input: Tensor): Tensor {
  return mul(input, input);
}

/** ONNX Runtime's Pow takes many times as long as these. */
const SIMPLE_POWERS = new Map<number, (x: Tensor) => Tensor>([
  [1, (x) => x],
  [2, square],
  [3, (x) => mul(square(x), x)],
  [0.5, (x) => x.sqrt()],
  [-0.5, (x) => x.rsqrt()],
  [-1, (x) => x.reciprocal()],
  [-2, (x) => square(x).reciprocal()],
]);

/** Always gives float32. */
export function pow(input: Tensor, exponent: Operand): Tensor {
  const [x, power] = promote([input, exponent], "float32");
  if (typeof exponent === "number") {
    const result = SIMPLE_POWERS.get(exponent)?.(x) ?? elementwise("Pow", [x, power]);
    return withSlopes(result, [x], (gradient) =>
      exponent === 0 ? scalar(0).expand(x.shape) : mul(gradient, mul(pow(x, exponent - 1), exponent)),
    );
  }
  return withSlopes(
    elementwise("Pow", [x, power]),
    [x, power],
    (gradient) => where(power.eq(0), 0, mul(gradient, mul(power, pow(x, sub(power, 1))))),
    (gradient, y) => mul(gradient, where(x.eq(0).logicalAnd(power.ge(0)), 0, mul(y, x.log()))),
  );
}

/** The product of the last two axes, for each place in the others. A vector stands for a row on the left, or a column. */
export function matmul(input: Tensor, other: Tensor): Tensor {
  const [left, right] = [input.shape.length, checkTensor(other).shape.length];
  if (left === 0 || right === 0 || input.shape.at(-1) !== other.shape.at(right > 1 ? -2 : -1)) {
    throw new RangeError(`${input} and ${other} cannot be multiplied as matrices`);
  }
  const batchOf = (rank: number): string[] => batchLabels(Math.max(rank - 2, 0));
  const [rows, columns] = [left > 1 ? ["m"] : [], right > 1 ? ["n"] : []];
  const operands = [
    { tensor: input, labels: [...batchOf(left), ...rows, "k"] },
    { tensor: other, labels: [...batchOf(right), "k", ...columns] },
  ];
  const product = multiplyAll(operands, [...batchOf(Math.max(left, right)), ...rows, ...columns]);
  return input.dtype === "bool" && other.dtype === "bool" ? product.bool() : product;
}

/** Equal operands share the gradient. */
function extreme(op: "Max" | "Min", input: Tensor, other: Operand): Tensor {
  const [a, b] = promote([input, other], "bool");
  if (a.dtype === "bool") return op === "Max" ? a.logicalOr(b) : a.logicalAnd(b);
  const share = (own: Tensor, rival: Tensor) => (gradient: Tensor) =>
    where(op === "Max" ? own.lt(rival) : own.gt(rival), 0, where(own.eq(rival), mul(gradient, 0.5), gradient));
  return withSlopes(elementwise(op, [a, b]), [a, b], share(a, b), share(b, a));
}

export function maximum(input: Tensor, other: Operand): Tensor {
  return extreme("Max", input, other);
}

export function minimum(input: Tensor, other: Operand): Tensor {
  return extreme("Min", input, other);
}

type Bound = Operand | null | undefined;

/** Either bound may be left out: `clamp(0)`, `clamp(null, 1)` or `clamp({ max: 1 })`. */
export function clamp(input: Tensor, min?: Bound | { min?: Bound; max?: Bound }, max?: Bound): Tensor {
  if (min?.constructor === Object && max === undefined) {
    const bounds = min as { min?: Bound; max?: Bound };
    checkOptionNames("clamp", bounds, ["min", "max"]);
    return clamp(input, bounds.min, bounds.max);
  }
  const [hasMin, hasMax] = [min, max].map((bound) => bound !== undefined && bound !== null);
  if (!hasMin && !hasMax) throw new TypeError("clamp() needs a min, a max or both");
  const [x, lowest, highest] = promote([input, (min as Bound) ?? input, max ?? input]);
  const raised = hasMin ? tensorOf(elementwise("Max", [x, lowest])) : x;
  const result = hasMax ? elementwise("Min", [raised, highest]) : raised;
  if (!hasMin || !hasMax) {
    const bound = hasMin ? lowest : highest;
    return withSlopes(
      result,
      [x, bound],
      (gradient) => where(hasMin ? x.ge(bound) : x.le(bound), gradient, 0),
      (gradient) => where(hasMin ? x.lt(bound) : x.gt(bound), gradient, 0),
    );
  }
  return withSlopes(
    result,
    [x, lowest, highest],
    (gradient) => where(x.ge(lowest).logicalAnd(x.le(highest)), gradient, 0),
    (gradient) => where(x.lt(lowest).logicalAnd(lowest.lt(highest)), gradient, 0),
    (gradient) => where(x.gt(highest).logicalOr(highest.lt(lowest)), gradient, 0),
  );
}
