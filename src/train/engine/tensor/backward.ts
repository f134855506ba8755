import { dense, type View, viewOf } from "../graph/view.js";
import { Recomputation } from "./recompute.js";
import { tensorOf } from "./tensor.js";
import { currentTrace, type TapeEntry } from "./trace.js";

/** The views that depend on a source. */
function dependentsOf(sources: readonly View[], tape: readonly TapeEntry[]): Set<View> {
  const dependent = new Set(sources);
  for (const { inputs, outputs } of tape) {
    if (inputs.some((input) => dependent.has(input))) for (const output of outputs) dependent.add(output);
  }
  return dependent;
}

/** Walks the tape back from `output`. A source that it does not depend on has no gradient. */
export function backward(output: View, seed: View, sources: readonly View[]): (View | undefined)[] {
  const trace = currentTrace();
  const tape = [...trace.tape];
  const dependent = dependentsOf(sources, tape);
  const leaves = new Set(sources);
  const recomputation = new Recomputation(trace);
  const gradients = new Map([[output, seed]]);

  const accumulate = (input: View, part: View): void => {
    const earlier = gradients.get(input);
    const total = earlier ? tensorOf(earlier).add(tensorOf(part)).view : part;
    // Finished here rather than at the end, so that its bucket can leave while the pass goes on.
    const finish = (): View => trace.withDerivative(viewOf(dense(trace.graph, total)), [total], (outer) => [outer]);
    gradients.set(input, leaves.has(input) ? finish() : total);
  };
  const pullBack = ({ inputs, outputs, pullback, operation, region }: TapeEntry): void => {
    const given = outputs.map((each) => gradients.get(each));
    const wanted = inputs.map((input) => dependent.has(input));
    if (!given.some(Boolean) || !wanted.includes(true)) return;
    const parts = trace.within(operation, () => recomputation.inside(region, () => pullback(given, wanted)));
    for (const [at, input] of inputs.entries()) if (wanted[at] && parts[at]) accumulate(input, parts[at]);
  };
  // The tape already says where gradients are rounded.
  trace.using({ autocast: undefined, region: undefined, sources: leaves }, () => tape.reverse().forEach(pullBack));
  return sources.map((source) => gradients.get(source));
}
