// The two exchanges of synchronised batch norm. They run on the host, between stages of the compiled step.

import type { Elements, ValueType } from "../../engine/graph/graph.js";
import { type Tensor, tensorOf } from "../../engine/tensor/tensor.js";
import { currentTrace, type GroupSource, type RunContext } from "../../engine/tensor/trace.js";

/** Per channel, over `count` elements each. The variance is the biased one. */
export interface Statistics {
  mean: Tensor;
  variance: Tensor;
  count: Tensor;
}

/** A `source` that gives no group means the trainer's. */
async function sumOverRanks(values: Float64Array, source: GroupSource, context: RunContext): Promise<void> {
  if (context.isDummy) values.fill(0);
  await (source() ?? context.group)?.allReduce(values);
}

function onHost(
  inputs: Tensor[],
  results: ValueType[],
  call: (inputs: Float32Array[], outputs: Elements[], context: RunContext) => Promise<void>,
): Tensor[] {
  const views = inputs.map((input) => input.view);
  return currentTrace()
    .onHost(views, results, (operands, outputs, context) => call(operands as Float32Array[], outputs, context), {
      name: "SyncBatchNorm",
    })
    .map(tensorOf);
}

/** Ranks add up their first and second moments in float64, where taking the squared mean away again loses nothing. */
export function pooledStatistics(
  localMean: Tensor,
  localVariance: Tensor,
  localCount: number,
  source: GroupSource,
): Statistics {
  const channels = localMean.size;
  const moments = new Float64Array(2 * channels + 1);
  const types: ValueType[] = [localMean, localVariance, { shape: [], dtype: "float32" }];
  const [mean, variance, count] = onHost(
    [localMean, localVariance],
    types,
    async ([means, variances], outputs, context) => {
      for (let channel = 0; channel < channels; channel++) {
        moments[channel] = localCount * means![channel]!;
        moments[channels + channel] = localCount * (variances![channel]! + means![channel]! ** 2);
      }
      moments[2 * channels] = localCount;
      await sumOverRanks(moments, source, context);
      const total = Math.max(moments[2 * channels]!, 1);
      for (let channel = 0; channel < channels; channel++) {
        const pooledMean = moments[channel]! / total;
        outputs[0]![channel] = pooledMean;
        outputs[1]![channel] = Math.max(moments[channels + channel]! / total - pooledMean ** 2, 0);
      }
      outputs[2]![0] = total;
    },
  );
  return { mean: mean!, variance: variance!, count: count! };
}

/** Sums tensors of one size over the ranks, in one call. */
export function pooledSums(parts: Tensor[], source: GroupSource): Tensor[] {
  const { size } = parts[0]!;
  const values = new Float64Array(parts.length * size);
  return onHost(parts, parts, async (inputs, outputs, context) => {
    for (const [index, input] of inputs.entries()) values.set(input, index * size);
    await sumOverRanks(values, source, context);
    for (const [index, output] of outputs.entries())
      (output as Float32Array).set(values.subarray(index * size, (index + 1) * size));
  });
}
