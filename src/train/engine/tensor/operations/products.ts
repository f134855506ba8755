import { batchLabels, multiplyAll } from "../einsum.js";
import { checkTensor, type Tensor } from "../tensor.js";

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
  return multiplyAll(operands, [...batchOf(Math.max(left, right)), ...rows, ...columns]);
}
