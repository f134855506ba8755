// Run by a standby process. The first program that a process compiles takes far longer than any after it.
import { compile, crossEntropy, grad, linear } from "./index.js";

const gradients = compile((x, weight, labels) => grad(crossEntropy(linear(x, weight).relu(), labels), [x, weight]));
const matrix = { data: new Float32Array(4), shape: [2, 2] };
await gradients(matrix, matrix, { data: new Int32Array(2), shape: [2] });
