import { where } from "../creation.js";
import { convert, elementwise, promote } from "../operands.js";
import { type Operand, type Tensor, tensorOf } from "../tensor.js";

function compare(op: string, left: Operand | boolean, right: Operand | boolean): Tensor {
  return tensorOf(elementwise(op, promote([left, right]), "bool"));
}

function logical(op: string, ...inputs: Tensor[]): Tensor {
  const operands = inputs.map((input) => convert(input, "bool"));
  return tensorOf(elementwise(op, operands));
}

export function eq(input: Tensor, other: Operand | boolean): Tensor {
  return compare("Equal", input, other);
}

export function ne(input: Tensor, other: Operand | boolean): Tensor {
  return logicalNot(eq(input, other));
}

export function lt(input: Tensor, other: Operand): Tensor {
  return compare("Less", input, other);
}

export function le(input: Tensor, other: Operand): Tensor {
  return compare("LessOrEqual", input, other);
}

export function gt(input: Tensor, other: Operand): Tensor {
  return compare("Less", other, input);
}

export function ge(input: Tensor, other: Operand): Tensor {
  return compare("LessOrEqual", other, input);
}

function holdsNaN(input: Tensor): Tensor {
  return ne(input, input);
}

function holdsFinite(input: Tensor): Tensor {
  return lt(input.float().abs(), Number.POSITIVE_INFINITY);
}

export { holdsFinite as isFinite, holdsNaN as isNaN };

export function logicalNot(input: Tensor): Tensor {
  return logical("Not", input);
}

export function logicalAnd(input: Tensor, other: Tensor): Tensor {
  return logical("And", input, other);
}

export function logicalOr(input: Tensor, other: Tensor): Tensor {
  return logical("Or", input, other);
}

export function logicalXor(input: Tensor, other: Tensor): Tensor {
  return logical("Xor", input, other);
}

/** Puts `value` wherever `mask` is true, or is not zero. The result keeps its type. */
export function maskedFill(input: Tensor, mask: Tensor, value: Operand | boolean): Tensor {
  if (input.dtype === "int32" && typeof value === "number" && Math.trunc(value) !== (value | 0)) {
    throw new RangeError(`${input} cannot hold ${value}; call float() first`);
  }
  return where(mask, convert(value, input.dtype), input);
}
