// No GPU is needed: what is lowered for CUDA is standard ONNX, so the CPU can run it.
import { expect, test } from "vitest";
import { batchTensors } from "../../../../src/train/engine/compile.js";
import { allocate } from "../../../../src/train/engine/graph/graph.js";
import { toBatch } from "../../../../src/train/engine/run/batch.js";
import { Program } from "../../../../src/train/engine/run/program.js";
import { Trace } from "../../../../src/train/engine/tensor/trace.js";
import { jaxOp, numpy as np } from "../../../../src/train/index.js";
import { expectSame, ints, of } from "../tensor/cases.js";

const LEFT_TO_THE_CPU = /^(Asin|Atan) |^(Pad|MatMul) int32|^Bitwise/;

async function runAsForCuda(fn, input) {
  const [batch, target] = [toBatch([input]), { device: "cuda", channelBlock: 0 }];
  const trace = new Trace(target);
  const view = trace.record(() => fn(...batchTensors(trace, batch.types)).view);
  expect(
    trace.graph.nodes
      .map(({ op, outputs }) => `${op} ${outputs[0]?.dtype}`)
      .filter((kind) => LEFT_TO_THE_CPU.test(kind)),
  ).toEqual([]);
  target.device = "cpu";
  const data = allocate(view);
  await (await Program.compile(trace, [[{ view, target: data }]])).run({ batch: batch.elements, stream: [] });
  return { data, shape: view.shape };
}

test.each(["atan", "asin"])("%s is right to float32", async (name) => {
  const magnitudes = [0, 1e-20, 1e-3, 0.3, 0.7, 0.9999, 1, 1.01, 5, 1e30, Infinity, NaN];
  const input = of([...magnitudes, ...magnitudes.map((value) => -value)]);
  expectSame([await runAsForCuda((x) => jaxOp(np[name], x), input)], [of(input.data.map(Math[name]))], 4e-7, 0);
});

test("integers are multiplied and padded exactly", async () => {
  expect(await runAsForCuda((x) => x.matmul(x), ints([40_001, 3]))).toEqual(ints([40_001 ** 2 + 9], []));
  const padded = await runAsForCuda((x) => jaxOp((array) => np.pad(array, [[1, 2]]), x), ints([2 ** 30 + 1]));
  expect(padded).toEqual(ints([0, 2 ** 30 + 1, 0, 0]));
});

test("masks are combined as booleans", async () => {
  const between = (x) => jaxOp((array) => np.logicalAnd(array.ref.greater(0), array.less(2)), x);
  expect([...(await runAsForCuda(between, of([0, 1, 2]))).data]).toEqual([0, 1, 0]);
});
