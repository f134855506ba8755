import { describe, expect, test } from "vitest";
import { batchTensors } from "../../../../src/train/engine/compile.js";
import { allocate } from "../../../../src/train/engine/graph/graph.js";
import { dense } from "../../../../src/train/engine/graph/view.js";
import { rewrite } from "../../../../src/train/engine/rewrite/rewrite.js";
import { Program } from "../../../../src/train/engine/run/program.js";
import { targetFor } from "../../../../src/train/engine/run/target.js";
import { Trace } from "../../../../src/train/engine/tensor/trace.js";
import * as ts from "../../../../src/train/index.js";
import { expectAllClose, floats, integers } from "../arrays.js";

const cpu = await targetFor("cpu");

function traced(fn, inputs, target = cpu) {
  const trace = new Trace(target);
  const types = inputs.map(({ shape, data }) => ({ shape, dtype: data instanceof Int32Array ? "int32" : "float32" }));
  return { trace, views: trace.record(() => [fn(...batchTensors(trace, types))].flat().map(({ view }) => view)) };
}

/** A pure program is not rewritten, so it gives the results to compare with. */
async function compareWithOriginal(fn, inputs) {
  const { trace, views } = traced(fn, inputs);
  const runs = [];
  for (const pure of [true, false]) {
    const outputs = views.map((view) => ({ view, target: allocate(view) }));
    const program = await Program.compile(trace, [outputs], { pure });
    await program.run({ batch: inputs.map(({ data }) => data), stream: [0] });
    program.release();
    runs.push({ bytes: program.plannedBytes, results: outputs.map(({ view, target }) => ({ ...view, data: target })) });
  }
  expectAllClose(runs[1].results, runs[0].results);
  const count = (op) => trace.graph.nodes.filter((node) => node.op.endsWith(op)).length;
  return { count, nodes: trace.graph.nodes, bytesBefore: runs[0].bytes, bytesAfter: runs[1].bytes };
}

const withGradients =
  (fn) =>
  (...inputs) => {
    const output = fn(...inputs);
    const sources = inputs.filter(({ dtype }) => dtype === "float32");
    return [output, ...ts.grad(output.sin().sum(), sources)];
  };

function attentionByHand(qkv) {
  const [q, k, v] = [0, 12, 24].map((start) => qkv.narrow(2, start, 12).reshape([2, 5, 3, 4]).transpose(1, 2));
  return q.matmul(k.transpose(2, 3)).softmax().matmul(v).transpose(1, 2).flatten(2);
}

test("attention written by hand moves only whole rows, and pads no gradient", async () => {
  const { count, nodes } = await compareWithOriginal(withGradients(attentionByHand), [floats([2, 5, 36])]);
  const orders = nodes.filter(({ op }) => op === "Transpose").map(({ attributes }) => `${attributes.perm}`);
  expect(new Set(orders)).toEqual(new Set(["0,2,1,3"]));
  expect([count("Pad"), count("Concat")]).toEqual([0, 1]);
});

test("WebGPU gets no operator that it lacks", () => {
  const target = { device: "webgpu", channelBlock: 0 };
  const { trace, views } = traced(withGradients(attentionByHand), [floats([2, 5, 36])], target);
  const roots = views.map((view) => dense(trace.graph, view));
  rewrite(trace.graph, roots, target);
  expect(trace.graph.nodes.filter(({ op }) => op.includes(":"))).toEqual([]);
});

test("a product is written in the order in which it is wanted", async () => {
  const { count } = await compareWithOriginal((a, b) => a.matmul(b).transpose(0, 1), [floats([3, 4]), floats([4, 5])]);
  expect(count("Transpose")).toBe(0);
});

test("slices that overlap or leave gaps keep their own gradients", async () => {
  const parts = (x) => ts.cat([x.narrow(1, 0, 2), x.narrow(1, 1, 2), x.narrow(1, 4, 1), x.narrow(1, 5, 1)], 1);
  await compareWithOriginal(withGradients(parts), [floats([3, 7])]);
});

test("a shared embedding's gradient and a label's start from no array of zeros", async () => {
  const loss = (table, tokens) => ts.crossEntropy(ts.linear(table.indexSelect(0, tokens), table), tokens);
  const { nodes } = await compareWithOriginal(withGradients(loss), [floats([7, 4]), integers([9], 7)]);
  const scatters = nodes.filter(({ op }) => op.startsWith("Scatter"));
  expect(scatters.map(({ inputs }) => inputs[0].node.op)).toEqual(["Mul", "Gemm"]);
});

test("random chains of reshapes, transposes, slices and products keep their results", async () => {
  const random = new ts.Random("rewrite");
  const steps = [
    (x) => x.permute([...random.permutation(3)]),
    (x) => x.reshape([...random.permutation(3)].map((axis) => x.shape[axis])),
    (x) => x.matmul(x.transpose(1, 2)).mul(0.1),
    (x) => x.transpose(1, 2).matmul(x.cos()).mul(0.1),
    (x) => ts.cat([x.narrow(1, 1, x.shape[1] - 1), x.narrow(1, 0, 1).tanh()], 1),
  ];
  const chain = (x) => [0, 1, 2, 3, 4].reduce((y) => steps[random.integer(steps.length)](y), x);
  for (let seed = 0; seed < 30; seed++) await compareWithOriginal(withGradients(chain), [floats([2, 3, 4], seed)]);
});

describe("large products", () => {
  const blocked = Number(cpu.channelBlock === 16);
  const orientations = [false, true].flatMap((left) => [false, true].map((right) => [left, right]));
  const stored = (x, isTransposed) => (isTransposed ? x.transpose(-2, -1) : x);
  const matrices = (stack, shape, isTransposed) => floats([...stack, ...(isTransposed ? shape.toReversed() : shape)]);

  describe.each([
    [[], 384, 448, 401],
    [[], 401, 448, 384],
    [[2], 384, 384, 400],
    [[], 448, 401, 384],
    [[2], 501, 433, 450],
  ])("of [%s] × %s × %s × %s", (stack, rows, depth, columns) => {
    test.each(orientations)("transposed: %s and %s", async (left, right) => {
      const inputs = [matrices(stack, [rows, depth], left), matrices(stack, [depth, columns], right)];
      const { count } = await compareWithOriginal((a, b) => stored(a, left).matmul(stored(b, right)), inputs);
      expect(count(":Conv")).toBe(blocked);
    });
  });

  test("a deep one whose depth fills no block is taken in parts", async () => {
    const { count } = await compareWithOriginal((a, b) => a.matmul(b), [floats([256, 8195]), floats([8195, 256])]);
    expect([count(":Conv"), count("Gemm")]).toEqual([2 * blocked, 1]);
  });
});

describe("recomputation", () => {
  function blockByHand(x, gain) {
    const centred = x.sub(x.mean(-1, true));
    const h = centred.div(centred.square().mean(-1, true).add(1e-5).sqrt()).mul(gain);
    const activated = h.mul(0.5).mul(h.add(h.pow(3).mul(0.044715)).mul(0.7978846).tanh().add(1));
    return new ts.Dropout(0.1).forward(activated).matmul(gain.unsqueeze(1).mul(gain).sin());
  }
  const model = withGradients((x, gain) => [0, 1, 2, 3, 4, 5].reduce((y) => blockByHand(y, gain), x).mean());
  const inputs = [floats([2 ** 14, 32]), floats([32])];

  test("halves the memory of layers written by hand, and repeats their dropout masks", async () => {
    const { bytesBefore, bytesAfter } = await compareWithOriginal(model, inputs);
    expect(bytesAfter).toBeLessThan(bytesBefore / 2);
  });

  test("follows a chain of thousands of cheap steps, as in an integrator", () => {
    const integrate = (x, rate) => Array.from({ length: 6000 }).reduce((y) => y.mul(rate).add(1), x);
    const { trace, views } = traced(withGradients(integrate), Array(2).fill({ shape: [4096] }));
    const roots = views.map((view) => dense(trace.graph, view));
    expect(rewrite(trace.graph, roots, cpu).map(({ shape }) => shape)).toEqual(Array(3).fill([4096]));
  });

  test("reads no weight at a new point when weights are fetched", () => {
    const readsOfGain = (batch, pinWeights) => {
      const { trace, views } = traced(model, [{ shape: [batch, 32] }, inputs[1]]);
      const gain = [...trace.sources.keys()][1];
      const roots = views.map((view) => dense(trace.graph, view));
      rewrite(trace.graph, roots, cpu, { pinWeights });
      const isGain = (value) => value === gain || (value.node.op === "Reshape" && isGain(value.node.inputs[0]));
      return trace.graph.nodes.filter((node) => node.op !== "Reshape" && node.inputs.some(isGain)).length;
    };
    expect(readsOfGain(2 ** 15, false)).toBeGreaterThan(readsOfGain(2, false));
    expect(readsOfGain(2 ** 15, true)).toBe(readsOfGain(2, true));
  });
});
