// PyTorch's integers have 64 bits and ours 32. So a result that may not fit is also computed in float32, which is
// inexact but cannot wrap round, and the host compares the two.
import { assume, boundsOf, INT32 } from "../graph/bounds.js";
import { where } from "./creation.js";
import type { Tensor } from "./tensor.js";
import { currentTrace, type HostCall } from "./trace.js";

function refusal(name: string): HostCall {
  return async ([largest], _, { isDummy }) => {
    // What is computed from a dummy batch means nothing.
    if (largest![0] === 0 || isDummy) return;
    throw new RangeError(
      `a result of ${name}() has a magnitude of about ${Number(largest![0]).toPrecision(3)}, which does not fit in ` +
        "the int32 that integer tensors hold; compute it in float32, or on the host",
    );
  };
}

/**
 * Makes a run fail if `result` has overflowed. `estimate` gives the same result in float32. The integers inside our
 * own operations are known to fit.
 */
export function checkFits(name: string, result: Tensor, estimate: () => Tensor): void {
  const trace = currentTrace();
  if (result.dtype !== "int32" || result.size === 0 || trace.scope.operation || trace.graph.isExported) return;
  if (boundsOf(result.view.base)) return;
  trace.within(name, () => {
    const rough = estimate().detach();
    const magnitude = rough.abs();
    const isOff = magnitude.maximum(rough.sub(result).abs()).gt(2 ** 31);
    // PyTorch has no integer for NaN or an infinity either, and a step with one is to be skipped rather than fail.
    const largest = where(isOff.logicalAnd(rough.isFinite()), magnitude, 0).max();
    trace.onHost([largest.view], [], refusal(name), { local: true, name: "overflow check" });
  });
  assume(result.view.base, INT32);
}
