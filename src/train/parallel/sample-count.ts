// A loss over padded tokens is a mean over those that count, so batches must be weighed by that number and not by their
// rows. This finds the number in the traced loss.
import { type Node, sizeOf, withoutReshape } from "../engine/graph/graph.js";
import type { View } from "../engine/graph/view.js";
import { Program } from "../engine/run/program.js";
import { ancestorsOf } from "../engine/schedule/order.js";
import type { RunContext, Trace } from "../engine/tensor/trace.js";
import { meansOf } from "../nn/losses.js";
import type { Module } from "../nn/module.js";

/** A count is computed ahead of the pass. One that takes more operators than this has a model in it. */
const MAX_COUNTING_NODES = 200;

export interface Divisor {
  /** Whether the whole loss is a mean over one count. Otherwise no one weight is right for all of its terms. */
  isExact: boolean;
  /** The counts for a batch. Absent if they cannot be computed ahead of the pass. */
  counts?(context: RunContext): Promise<number[]>;
  /** What each of them would be with no padding and no class weights. */
  fullCounts?: number[];
  release?(): void;
}

/** Gives undefined if the loss divides by nothing that depends on the values in the batch. */
export async function findDivisor(trace: Trace, loss: View, model: Module): Promise<Divisor | undefined> {
  const parameters = new Set<unknown>(model.parameters().map(({ storage }) => storage));
  const sourceOf = (node: Node): unknown => trace.sources.get(node.outputs[0]!);
  const readsBatch = (nodes: Set<Node>): boolean => [...nodes].some((node) => typeof sourceOf(node) === "number");
  const needsModel = (nodes: Set<Node>): boolean =>
    nodes.size > MAX_COUNTING_NODES ||
    [...nodes].some((node) => parameters.has(sourceOf(node)) || (node.op === "host" && !node.attributes.local));

  const stops = new Set(meansOf(trace).map((mean) => mean.loss.base.node));
  const outsideMeans = ancestorsOf([loss.base.node], (node) => !stops.has(node));
  const means = meansOf(trace).filter((mean) => outsideMeans.has(mean.loss.base.node));
  const isMaskedMean = (node: Node): boolean => {
    if (node.op !== "Div" || stops.has(node) || sizeOf(node.outputs[0]!.shape) !== 1) return false;
    const divisor = ancestorsOf([node.inputs[1]!.node]);
    return readsBatch(divisor) && !needsModel(divisor);
  };
  if ([...outsideMeans].some(isMaskedMean)) return { isExact: false };
  if (means.length === 0) return undefined;

  const counts = [...new Map(means.map(({ count }) => [count.base, count])).values()];
  if (needsModel(ancestorsOf(counts.map(({ base }) => base.node)))) return { isExact: false };
  const outputs = counts.map((view) => ({ view, target: new Float32Array(1) }));
  const program = await Program.compile(trace, [outputs], { pure: true });
  return {
    fullCounts: counts.map(({ base }) => sizeOf(withoutReshape(base).node.inputs[0]?.shape ?? [])),
    isExact: counts.length === 1 && !readsBatch(outsideMeans),
    release: () => program.release(),
    async counts(context) {
      await program.run(context);
      return outputs.map(({ target }) => target[0]!);
    },
  };
}
