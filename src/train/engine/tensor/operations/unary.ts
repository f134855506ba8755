import { castView } from "../../lower/rule.js";
import { where } from "../creation.js";
import { elementwise, withSlopes } from "../operands.js";
import { type DType, reluInputs, scalar, type Tensor, tensorOf } from "../tensor.js";
import { currentTrace } from "../trace.js";
import { asWholeFloats, integersBehind } from "../whole-floats.js";

type Slope = (gradient: Tensor, x: Tensor, y: Tensor) => Tensor;

/** `compute` is an ONNX operator, or a function whose own derivative is not used. */
function unary(compute: string | ((x: Tensor) => Tensor), input: Tensor, slope: Slope): Tensor {
  const x = float(input);
  const result = typeof compute === "string" ? elementwise(compute, [x]) : compute(detach(x));
  return withSlopes(result, [x], (gradient, y) => slope(gradient, x, y));
}

function cast(input: Tensor, dtype: DType): Tensor {
  return input.dtype === dtype ? input : tensorOf(castView(currentTrace().graph, input.view, dtype));
}

/** Under mixed precision, later operations take the result as float32 and do not round it. */
export function float(input: Tensor): Tensor {
  return cast(input, "float32");
}

/** Rounds towards zero. */
export function int(input: Tensor): Tensor {
  return integersBehind(input) ?? cast(input, "int32");
}

/** True for everything but zero. */
export function bool(input: Tensor): Tensor {
  return cast(input, "bool");
}

/** The same numbers, through which no gradient flows. */
export function detach(input: Tensor): Tensor {
  return tensorOf({ ...input.view });
}

export function sqrt(input: Tensor): Tensor {
  return unary("Sqrt", input, (gradient, _, y) => gradient.div(y.mul(2)));
}

export function rsqrt(input: Tensor): Tensor {
  return unary(
    (x) => reciprocal(sqrt(x)),
    input,
    (gradient, _, y) => gradient.mul(y.pow(3).mul(-0.5)),
  );
}

export function reciprocal(input: Tensor): Tensor {
  return unary("Reciprocal", input, (gradient, _, y) => gradient.mul(y.square()).neg());
}

export function exp(input: Tensor): Tensor {
  return unary("Exp", input, (gradient, _, y) => gradient.mul(y));
}

/** eˣ − 1, without the loss of digits near 0. */
export function expm1(input: Tensor): Tensor {
  const compute = (x: Tensor): Tensor => {
    const half = tanh(x.mul(0.5));
    return where(abs(x).lt(0.5), half.mul(2).div(scalar(1).sub(half)), exp(x).sub(1));
  };
  return unary(compute, input, (gradient, _, y) => gradient.mul(y.add(1)));
}

export function log(input: Tensor): Tensor {
  return unary("Log", input, (gradient, x) => gradient.div(x));
}

/** log(1 + x), without the loss of digits near 0. */
export function log1p(input: Tensor): Tensor {
  const compute = (x: Tensor): Tensor => {
    const sum = x.add(1);
    // The second term makes up for what the sum rounded away.
    return where(abs(x).lt(0.5), log(sum).add(x.sub(sum.sub(1)).div(sum)), log(sum));
  };
  return unary(compute, input, (gradient, x) => gradient.div(x.add(1)));
}

export function sin(input: Tensor): Tensor {
  return unary("Sin", input, (gradient, x) => gradient.mul(cos(x)));
}

export function cos(input: Tensor): Tensor {
  return unary("Cos", input, (gradient, x) => gradient.mul(sin(x)).neg());
}

export function erf(input: Tensor): Tensor {
  return unary("Erf", input, (gradient, x) => gradient.mul(exp(x.square().neg()).mul(2 / Math.sqrt(Math.PI))));
}

export function tanh(input: Tensor): Tensor {
  return unary("Tanh", input, (gradient, _, y) => gradient.mul(scalar(1).sub(y.square())));
}

export function sigmoid(input: Tensor): Tensor {
  // ONNX Runtime's Sigmoid is right only to 1e-7, so that its small results have no correct digit.
  return unary(
    (x) => reciprocal(exp(x.neg()).add(1)),
    input,
    (gradient, _, y) => gradient.mul(scalar(1).sub(y)).mul(y),
  );
}

/**
 * Whether a gradient can be infinite although the model is sound, as that of `sqrt` is at 0. The search ends at matrix
 * products and convolutions, since an infinity in one of those spoils its weight's gradient in any case.
 */
function mayHavePoles(gradient: Tensor): boolean {
  const found = new Set([gradient.view.base]);
  for (const { node, dtype } of found) {
    if (dtype === "bool" || /Gemm|MatMul|Conv/.test(node.op)) continue;
    if (/^(Reciprocal|Pow|Log)$/.test(node.op) || (node.op === "Div" && !node.inputs[1]!.node.data)) return true;
    for (const input of node.inputs) found.add(input);
  }
  return false;
}

export function relu(input: Tensor): Tensor {
  // Multiplying by a mask takes less than half the time of `where`, but turns a masked infinity into NaN.
  const output = unary("Relu", input, (gradient, _, y) =>
    mayHavePoles(gradient) ? where(y.le(0), 0, gradient) : gradient.mul(y.le(0).logicalNot()),
  );
  reluInputs.set(output, input);
  return output;
}

export function abs(input: Tensor): Tensor {
  if (input.dtype === "int32") {
    // The floats are not made from the integers, which lack the magnitude of −2³¹.
    return asWholeFloats(tensorOf(elementwise("Abs", [input])), elementwise("Abs", [float(input)]).base);
  }
  return unary("Abs", input, (gradient, x) => gradient.mul(sign(x)));
}

/** 1, -1, or 0 for zero and NaN. */
export function sign(input: Tensor): Tensor {
  const signs = input.gt(0).sub(input.lt(0));
  return input.dtype === "float32" ? float(signs) : signs;
}

function toWhole(op: string, input: Tensor): Tensor {
  return input.dtype === "float32" ? tensorOf(elementwise(op, [input])) : input;
}

export function floor(input: Tensor): Tensor {
  return toWhole("Floor", input);
}

export function ceil(input: Tensor): Tensor {
  return toWhole("Ceil", input);
}

/** Halves go to the even neighbour. */
export function round(input: Tensor): Tensor {
  return toWhole("Round", input);
}
