// A GPU divides an integer by zero without complaint, so integer divisors are checked on the host, as indices are.
import { boundsOf } from "../graph/bounds.js";
import type { Elements } from "../graph/graph.js";
import { makeView, viewOf } from "../graph/view.js";
import { type Tensor, tensorOf } from "./tensor.js";
import { currentTrace, type HostCall } from "./trace.js";

function verify(divisors: Elements): void {
  if ((divisors as Int32Array).includes(0)) throw new RangeError("an integer was divided by zero");
}

const passOn: HostCall = async ([input], [output], { isDummy }) => {
  // A dummy batch is all zeros, which is no fault of the user's.
  if (isDummy) return void (output as Int32Array).fill(1);
  verify(input!);
  (output as Int32Array).set(input as Int32Array);
};

/** Gives the same divisors, such that a run which uses them fails if one is the integer 0. */
export function checkDivisors(divisors: Tensor): Tensor {
  const trace = currentTrace();
  const { base, axes } = divisors.view;
  if (divisors.dtype !== "int32" || divisors.size === 0) return divisors;
  const bounds = boundsOf(base);
  if (bounds && (bounds.low > 0 || bounds.high < 0)) return divisors;
  if (base.node.data) verify(base.node.data);
  if (base.node.data || trace.graph.isExported) return divisors;
  const [checked] = trace.onHost([viewOf(base)], [base], passOn, { local: true, name: "divisor check" });
  return tensorOf(makeView(checked!.base, axes));
}
