// Importing this file gives Tensor its methods. The files that implement those import the ones below directly.
import "./methods.js";

export { activationCheckpoint } from "./activation-checkpoint.js";
export { autocast, type Precision } from "./autocast.js";
export { allGather, allReduce, allReduceGradient, type CollectiveOptions, reduceScatter } from "./collectives.js";
export { arange, cat, full, grad, oneHot, ones, runtimeScalar, stack, tensor, where, zeros } from "./creation.js";
export { einsum } from "./einsum.js";
export { checkIndices } from "./index-checks.js";
export { bernoulli, rand, randn } from "./random.js";
