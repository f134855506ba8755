import type { Array as JaxArray, Jaxpr } from "@jax-js/jax";
import { type ElementType, type Graph, type Shape, sizeOf, type ValueType } from "../graph/graph.js";
import { broadcastTo, type View, viewOf } from "../graph/view.js";
import { conv } from "./conv.js";
import { dot } from "./dot.js";
import { elementwiseRules } from "./elementwise.js";
import { indexingRules } from "./indexing.js";
import { type Rule, UnsupportedOperationError } from "./rule.js";
import { structureRules } from "./structure.js";

type Atom = Jaxpr["outs"][number];

/** A jax-js graph, whose first inputs are the arrays that it closed over. */
export interface Traced {
  jaxpr: Jaxpr;
  consts: readonly JaxArray[];
}

const RULES: Record<string, Rule> = { ...elementwiseRules, ...structureRules, ...indexingRules, dot, conv };

function typeOf({ shape, dtype }: { shape: Shape; dtype: string }, where: string): ValueType {
  if (!["float32", "int32", "bool"].includes(dtype)) throw new UnsupportedOperationError(`${where} of type ${dtype}`);
  return { shape, dtype: dtype as ElementType };
}

/** An array of one repeated element becomes a broadcast scalar. */
export function constantView(graph: Graph, data: ArrayLike<number>, { shape, dtype }: ValueType): View {
  let uniform = data.length > 0;
  for (let index = 1; uniform && index < data.length; index++) uniform = Object.is(data[index], data[0]);
  return uniform
    ? broadcastTo(viewOf(graph.scalar(data[0]!, dtype)), shape)
    : viewOf(graph.constant(data, shape, dtype));
}

/** Adds a jax-js graph's operations to ours. `checkIndices` sees every index before it is used. */
export function lowerJaxpr(
  graph: Graph,
  { jaxpr, consts }: Traced,
  inputs: readonly View[],
  checkIndices: (indices: View, count: number) => View,
): View[] {
  const known = new Map<Atom, View>(inputs.map((view, index) => [jaxpr.inBinders[consts.length + index]!, view]));
  const read = (atom: Atom): View => {
    if (!known.has(atom)) {
      const data = "value" in atom ? [Number(atom.value)] : consts[jaxpr.inBinders.indexOf(atom)]!.ref.dataSync();
      known.set(atom, constantView(graph, data, typeOf(atom.aval, "a constant")));
    }
    return known.get(atom)!;
  };

  for (const { primitive, inputs: operands, params, outBinders } of jaxpr.eqns) {
    const rule = RULES[primitive];
    if (!rule) throw new UnsupportedOperationError(`the jax-js operation "${primitive}"`);
    const result = typeOf(outBinders[0]!.aval, `the jax-js operation "${primitive}"`);
    const isEmpty = outBinders.length === 1 && sizeOf(result.shape) === 0;
    if (!isEmpty && !["concatenate", "split"].includes(primitive) && operands.some(({ aval }) => aval.size === 0)) {
      throw new UnsupportedOperationError(`the jax-js operation "${primitive}" on an empty array`);
    }
    const indexed = primitive === "gather" ? operands[0]!.aval : primitive === "scatter" ? result : undefined;
    const readOperand = (atom: Atom, at: number): View =>
      indexed && at > 0 ? checkIndices(read(atom), indexed.shape[params.axis[at - 1]]!) : read(atom);
    const views = isEmpty
      ? constantView(graph, [], result)
      : rule({ graph, inputs: operands.map(readOperand), params, result });
    for (const [index, view] of [views].flat().entries()) known.set(outBinders[index]!, view);
  }
  return jaxpr.outs.map(read);
}
