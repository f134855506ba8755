// No GPU is needed: what is lowered for one with half-precision kernels is standard ONNX, which others can run.
import { expect, test } from "vitest";
import { batchTensors } from "../../../../src/train/engine/compile.js";
import { allocate, Graph } from "../../../../src/train/engine/graph/graph.js";
import { encodeModel } from "../../../../src/train/engine/graph/onnx.js";
import { dense } from "../../../../src/train/engine/graph/view.js";
import { portsOf } from "../../../../src/train/engine/run/addon.js";
import { typesOf } from "../../../../src/train/engine/run/batch.js";
import { halfKernelsOf, probeHalfKernels, runnerOn } from "../../../../src/train/engine/run/half-kernels.js";
import { Program } from "../../../../src/train/engine/run/program.js";
import { loadRuntime } from "../../../../src/train/engine/run/runtime.js";
import { layOut } from "../../../../src/train/engine/schedule/layout.js";
import { runOrder } from "../../../../src/train/engine/schedule/order.js";
import { Trace } from "../../../../src/train/engine/tensor/trace.js";
import * as ts from "../../../../src/train/index.js";
import { describeWith, swiftShaderIcd } from "../../../support/peers.js";
import { floats } from "../arrays.js";
import { usePython } from "../python-session.js";
import { withGradients } from "../tensor/gradients.js";

const PRODUCTS = ["Gemm", "MatMul", "Conv", "ConvTranspose"];
const attention = new ts.MultiheadAttention(8, 2);
const NETWORKS = {
  attention: [attention, (x) => attention.forward(x, { causal: true }), floats([2, 6, 8])],
  "recomputed attention": [attention, (x) => ts.activationCheckpoint(() => attention.forward(x)), floats([2, 6, 8])],
  convolutions: [
    new ts.Sequential(new ts.Conv2d(2, 4, 3), new ts.Tanh(), new ts.Conv2d(4, 4, 3, { stride: 2 })),
    undefined,
    floats([2, 2, 9, 9]),
  ],
};

function traceFor(name, half, kernels, device = "cpu") {
  const [model, forward = (x) => model.forward(x), input] = NETWORKS[name];
  const trace = new Trace({ device, channelBlock: 0, halfKernels: () => new Set(kernels) });
  const step = withGradients(model, (x) => ts.autocast(half, () => ts.mseLoss(forward(x), forward(x).detach().neg())));
  const tensors = trace.record(() => step(...batchTensors(trace, typesOf([input]))).map(({ view }) => view));
  return { trace, outputs: tensors.map((view) => ({ view, target: allocate(view) })), batch: [input.data] };
}

async function runOnCpu({ trace, outputs, batch }) {
  await (await Program.compile(trace, [outputs])).run({ batch, isDummy: false, stream: [] });
  return outputs.map(({ target }) => target);
}

function expectNear(actual, expected, share) {
  for (const [at, values] of expected.entries()) {
    const errors = values.map((value, index) => Math.abs(value - actual[at][index]));
    expect(Math.max(...errors)).toBeLessThanOrEqual(share * Math.max(...values.map(Math.abs)));
  }
}

function stepsOnGpu(name, half, kernels) {
  const { trace, outputs } = traceFor(name, half, kernels, "cuda");
  const { steps } = layOut(trace, [outputs], {}, { backend: "gpu", onDevice: true });
  const products = steps.flatMap(({ nodes = [] }) => nodes).filter(({ op }) => /Gemm|MatMul|Conv/.test(op));
  return {
    hostCasts: steps.filter(({ kind }) => kind === "cast").length,
    typesOf: (pattern) => [
      ...new Set(products.filter(({ op }) => pattern.test(op)).map(({ inputs }) => inputs[0].dtype)),
    ],
  };
}

test.each(Object.keys(NETWORKS))("every product of %s is in float16, in both passes", (name) => {
  const { hostCasts, typesOf } = stepsOnGpu(name, "float16", ["Cast", ...PRODUCTS]);
  expect([hostCasts, typesOf(/./)]).toEqual([0, ["float16"]]);
});

test("a product that the device lacks stays in float32, and a type that it lacks is converted by the host", () => {
  const partly = stepsOnGpu("convolutions", "bfloat16", ["Cast", "Gemm", "MatMul"]);
  expect([partly.hostCasts, partly.typesOf(/Conv/), partly.typesOf(/Gemm|MatMul/)]).toEqual([
    0,
    ["float32"],
    ["bfloat16"],
  ]);
  const without = stepsOnGpu("convolutions", "bfloat16", []);
  expect([without.hostCasts > 0, without.typesOf(/./)]).toEqual([true, ["float32"]]);
});

describeWith(["compiler"], "run by ONNX Runtime's CPU provider", () => {
  test.each(Object.keys(NETWORKS))("%s in float16 gives what rounding alone does", async (name) => {
    const expected = await runOnCpu(traceFor(name, "float16", []));
    expectNear(await runOnCpu(traceFor(name, "float16", ["Cast", ...PRODUCTS])), expected, 2 ** -8);
  });
});

const IN_REFERENCE = `
import base64, onnx, onnx.reference
model = onnx.load_from_string(base64.b64decode(encoded))
onnx.checker.check_model(model, full_check=True)
result = onnx.reference.ReferenceEvaluator(model).run(None, {name: x.numpy() for name, x in feeds.items()})
`;

describeWith(["pytorch"], "run by ONNX's reference evaluator", () => {
  const python = usePython();

  test("attention in bfloat16 is valid, and gives what rounding alone does", async () => {
    const { trace, outputs, batch } = traceFor("attention", "bfloat16", ["Cast", "Gemm", "MatMul"]);
    const results = outputs.map(({ view }) => dense(trace.graph, view));
    const order = runOrder(trace.graph.nodes, results, []);
    const inputs = order.filter(({ op }) => op === "input").map((node) => node.outputs[0]);
    const nodes = order
      .filter(({ op }) => op !== "input")
      .map((node) => (node.op === "barrier" ? { ...node, op: "Identity" } : node));
    const feeds = {};
    for (const input of inputs) {
      const source = trace.sources.get(input);
      feeds[input.name] = {
        shape: input.shape,
        data: typeof source === "number" ? batch[source] : await source.read(),
      };
    }
    const encoded = Buffer.from(encodeModel({ inputs, nodes, outputs: results })).toString("base64");
    const actual = (await python(IN_REFERENCE, { encoded, feeds })).map(({ data }) => data);
    expectNear(actual, await runOnCpu(traceFor("attention", "bfloat16", [])), 2 ** -5);
  });
});

describeWith(["compiler"], "the probe", () => {
  const onCpu = (probe, input) => {
    const { addon } = loadRuntime().direct;
    const output = allocate(probe.outputs[0]);
    const session = addon.openSession(encodeModel(probe), portsOf(probe), 1);
    addon.runSessions([session], [input, output], new Float64Array(0));
    return output;
  };

  test("finds the kernels that a provider has", () => {
    expect([...probeHalfKernels("bfloat16", onCpu)]).toEqual(["Cast"]);
  });

  test("trusts no device that skips the rounding", () => {
    expect([...probeHalfKernels("float16", (_, input) => input)]).toEqual([]);
  });
});

describeWith(["swiftshader", "compiler"], "on SwiftShader", () => {
  test("probes run, but find no half precision", async () => {
    process.env.VK_ICD_FILENAMES = swiftShaderIcd;
    await ts.selectDevice("webgpu");
    const graph = new Graph();
    const input = graph.input({ shape: [2], dtype: "float32" });
    const output = graph.op("Neg", [input], [2]);
    const negated = runnerOn("webgpu")(
      { inputs: [input], nodes: [output.node], outputs: [output] },
      Float32Array.of(1, 2),
    );
    expect(negated).toEqual(Float32Array.of(-1, -2));
    expect(["float16", "bfloat16"].flatMap((half) => [...halfKernelsOf("webgpu", half)])).toEqual([]);
  });
});
