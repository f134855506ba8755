// Importing this file gives Tensor its methods. The files that implement those import the ones below directly.
import "./methods.js";

export { arange, cat, full, grad, runtimeScalar, stack, tensor, where } from "./creation.js";
export { checkIndices } from "./index-checks.js";
export { bernoulli, rand, randn } from "./random.js";
