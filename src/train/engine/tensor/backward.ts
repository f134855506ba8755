import { dense, type View, viewOf } from "../graph/view.js";
import { applyJax, type JaxFunction } from "./jax.js";
import { currentTrace } from "./trace.js";

const add: JaxFunction = (a, b) => a!.add(b!);

function finished(gradient: View): View {
  const trace = currentTrace();
  return trace.withDerivative(viewOf(dense(trace.graph, gradient)), [gradient], (outer) => [outer]);
}

/** Walks the tape back from `output`. A source that it does not depend on has no gradient. */
export function backward(output: View, seed: View, sources: readonly View[]): (View | undefined)[] {
  const trace = currentTrace();
  const entries = [...trace.tape];
  const leaves = new Set(sources);
  const dependent = new Set(sources);
  for (const entry of entries) {
    if (entry.output.dtype === "float32" && entry.inputs.some((input) => dependent.has(input)))
      dependent.add(entry.output);
  }

  const gradients = new Map([[output, seed]]);
  for (const { inputs, output: result, pullback, operation } of entries.reverse()) {
    const gradient = gradients.get(result);
    const wanted = inputs.map((input) => dependent.has(input));
    if (!gradient || !wanted.includes(true)) continue;
    const parts = trace.within(operation, () => pullback(gradient, wanted));
    inputs.forEach((input, index) => {
      const part = parts[index];
      if (!part || !wanted[index]) return;
      const earlier = gradients.get(input);
      const total = earlier ? applyJax(add, [earlier, part]) : part;
      // Finished here rather than at the end, so that its bucket can leave while the pass goes on.
      gradients.set(input, leaves.has(input) ? finished(total) : total);
    });
  }
  return sources.map((source) => gradients.get(source));
}
