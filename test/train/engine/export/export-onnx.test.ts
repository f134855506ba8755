import { readdirSync, readFileSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { expect, test } from "vitest";
import * as ts from "../../../../src/train/index.js";
import { describeWith } from "../../../support/peers.js";
import { scratchFolder } from "../../../support/scratch.js";
import { cases, prepare } from "../../nn/cases.js";
import { expectClose, floats, integers } from "../arrays.js";
import { usePython } from "../python-session.js";

const web = createRequire(import.meta.url)("onnxruntime-web");
web.env.wasm.numThreads = 1;
const WEB_TYPES = { Float32Array: "float32", Int32Array: "int32", BigInt64Array: "int64", Uint8Array: "uint8" };

async function runOnWeb(path, inputs, options = {}) {
  const session = await web.InferenceSession.create(readFileSync(path), options);
  const feeds = inputs.map(({ data, shape }, at) => [
    session.inputNames[at],
    new web.Tensor(WEB_TYPES[data.constructor.name], data, shape),
  ]);
  const results = await session.run(Object.fromEntries(feeds));
  const outputs = session.outputNames.map((name) => ({ data: results[name].data, shape: results[name].dims }));
  await session.release();
  return outputs;
}

const RUN_IN_PYTHON = `
import onnx, onnxruntime
onnx.checker.check_model(path, full_check=True)
graph = onnx.load(path, load_external_data=False).graph
session = onnxruntime.InferenceSession(path)
types = [onnx.helper.tensor_dtype_to_np_dtype(port.type.tensor_type.elem_type) for port in graph.input]
arrays = [x.numpy().astype(dtype) for x, dtype in zip(inputs, types)]
result = {
    "domains": sorted({node.domain for node in graph.node}),
    "ports": {port.name: [d.dim_param or d.dim_value for d in port.type.tensor_type.shape.dim] for port in [*graph.input, *graph.output]},
    "outputs": session.run(None, {port.name: array for port, array in zip(graph.input, arrays)}),
}
`;

const convnet = () =>
  new ts.Sequential(
    new ts.Conv2d(3, 16, 3, { padding: 1 }),
    new ts.BatchNorm(16),
    new ts.ReLU(),
    new ts.MaxPool2d(2),
    new ts.Conv2d(16, 16, 3, { stride: 2, padding: 1 }),
    new ts.AvgPool2d(2),
    new ts.Flatten(),
    new ts.Dropout(),
    new ts.Linear(16, 5),
  );

function transformer() {
  const [embedding, attention] = [new ts.Embedding(11, 8), new ts.MultiheadAttention(8, 2)];
  const rest = new ts.Sequential(new ts.LayerNorm(8), new ts.GELU());
  return (tokens) => {
    const x = ts.activationCheckpoint(() =>
      attention.forward(embedding.forward(tokens.narrow(1, 1, 4)), { causal: true }),
    );
    const logits = ts.linear(rest.forward(x), embedding.weight);
    return [logits.logSoftmax(), ...logits.select(1, -1).topK(2)];
  };
}

const forwardOf = (model) => {
  model.eval();
  return (x) => model.forward(x);
};

const examples = [
  ["a convnet", () => forwardOf(convnet()), (size) => [floats([size, 3, 8, 8])]],
  ["a transformer", transformer, (size) => [integers([size, 5], 11)]],
  [
    "a function across the batch",
    () => (x, y) => {
      const similarities = x.matmul(y.transpose(0, 1));
      const labels = ts.arange(x.shape[0]);
      return [similarities.flatten(), ts.crossEntropy(similarities, labels), x.mean(0), ts.cat([x, y]).flip(0), labels];
    },
    (size) => [floats([size, 3]), floats([size, 3], 1)],
  ],
];

function expectAll(actual, expected) {
  expect(actual).toHaveLength(expected.length);
  for (const [at, tensor] of expected.entries()) expectClose(actual[at], tensor, `output ${at}`);
}

test.each(examples)("%s runs in onnxruntime-web at any batch size", async (_, create, inputsOf) => {
  const [path, fn] = [join(scratchFolder(), "new/model.onnx"), create()];
  await ts.exportOnnx(path, fn, inputsOf(1), { dynamicBatch: true });
  for (const inputs of [1, 6].map(inputsOf))
    expectAll(await runOnWeb(path, inputs), [await ts.compile(fn)(...inputs)].flat());
});

test("a model takes the kind of array that it was shown", async () => {
  const path = join(scratchFolder(), "model.onnx");
  const inputs = [BigInt64Array.of(1n, 2n), Uint8Array.of(3, 200)].map((data) => ({ data, shape: [2] }));
  await ts.exportOnnx(path, (x, y) => x.add(y), inputs);
  expect(await runOnWeb(path, inputs)).toEqual([{ data: Int32Array.of(4, 202), shape: [2] }]);
});

describeWith(["pytorch"], "in Python", () => {
  const python = usePython();

  test.each(examples)("%s passes onnx.checker and gives the same outputs", async (_, create, inputsOf) => {
    const [path, fn, inputs] = [join(scratchFolder(), "model.onnx"), create(), inputsOf(3)];
    const expected = [await ts.compile(fn)(...inputs)].flat();
    for (const dynamicBatch of [false, true]) {
      await ts.exportOnnx(path, fn, dynamicBatch ? inputsOf(2) : inputs, { dynamicBatch });
      const { domains, outputs } = await python(RUN_IN_PYTHON, { path, inputs });
      expect(domains).toEqual([""]);
      expectAll(outputs, expected);
    }
  });

  test.each(cases.filter(({ penalty }) => !penalty))("$name can be exported", async (example) => {
    const { inputs, run = (m, input) => m.forward(input) } = example;
    const [path, module] = [join(scratchFolder(), "model.onnx"), (await prepare(example)).eval()];
    const fn = (...tensors) => run(module, ...tensors);
    await ts.exportOnnx(path, fn, inputs);
    expectAll((await python(RUN_IN_PYTHON, { path, inputs })).outputs, [await ts.compile(fn)(...inputs)]);
  });

  test("inputs and outputs have the names and free axes that were asked for", async () => {
    const [path, inputs] = [join(scratchFolder(), "model.onnx"), [floats([3, 1]), floats([3, 2])]];
    const options = { dynamicBatch: [null, 1], inputNames: ["v1", "rows"], outputNames: ["same", "flat"] };
    await ts.exportOnnx(path, (bias, x) => [x, x.add(bias).flatten()], inputs, options);
    const { ports, outputs } = await python(RUN_IN_PYTHON, { path, inputs });
    expect(outputs[1].shape).toEqual([6]);
    expect(ports).toEqual({ v1: [3, 1], rows: [3, "batch"], same: [3, "batch"], flat: ["3*batch"] });
  });

  test("weights can lie in a second file", async () => {
    const [folder, fn, inputs] = [scratchFolder(), forwardOf(convnet()), [floats([2, 3, 8, 8])]];
    const path = join(folder, "model.onnx");
    await ts.exportOnnx(path, fn, inputs, { externalData: true });
    expect(readdirSync(folder)).toEqual(["model.onnx", "model.onnx.data"]);
    const expected = [await ts.compile(fn)(...inputs)];
    expectAll((await python(RUN_IN_PYTHON, { path, inputs })).outputs, expected);
    const externalData = [{ path: "model.onnx.data", data: readFileSync(`${path}.data`) }];
    expectAll(await runOnWeb(path, inputs, { externalData }), expected);
  });

  // It writes 2 GiB, so it runs only on request.
  test.runIf(process.env.TSRUN_LARGE_TESTS === "1")(
    "weights beyond 2 GiB go there by themselves",
    async () => {
      const path = join(scratchFolder(), "model.onnx");
      const rows = 2 ** 19 + 2 ** 12;
      const table = new ts.Parameter([rows, 1024], (target, start) => {
        for (let at = 0; at < target.length; at += 1024) target.fill((start + at) / 1024, at, at + 1024);
      });
      const bias = new ts.Parameter([1], 0.5);
      const inputs = [{ data: Int32Array.of(3, rows - 1), shape: [2] }];
      const fn = (x) => table.indexSelect(0, x).max(1).add(bias);
      await expect(ts.exportOnnx(path, fn, inputs, { externalData: false })).rejects.toThrow("at most 2 GiB");
      await ts.exportOnnx(path, fn, inputs);
      expect(statSync(`${path}.data`).size).toBeGreaterThan(2 ** 31);
      expect([...(await python(RUN_IN_PYTHON, { path, inputs })).outputs[0].data]).toEqual([3.5, rows - 0.5]);
    },
    300_000,
  );
});

const [dropout, norm] = [new ts.Dropout(), new ts.BatchNorm(3)];

test.each([
  [(x) => dropout.forward(x), {}, "call eval() on a model with dropout"],
  [(x) => norm.forward(x), {}, "changes a buffer"],
  [(x) => ts.allReduce(x, { group: { worldSize: 2 } }), {}, "cannot export allReduce"],
  [(x) => x.reshape([2, -1]), { dynamicBatch: true }, "a batch of 101 fails"],
  [(x) => x.chunk(2)[0], { dynamicBatch: true }, "cannot be left free"],
  [(x) => (x.shape[0] > 110 ? x.exp() : x.neg()), { dynamicBatch: true }, "cannot be left free"],
  [(x) => x, { dynamicBatch: [0, 0] }, "each input's batch axis"],
  [(x) => x, { dynamic_batch: true }, "dynamicBatch?"],
  [(x) => x, { outputNames: ["input"] }, "must all differ"],
  [async (x) => x, {}, "cannot be async"],
])("what cannot be exported is refused, and writes nothing: %#", async (fn, options, message) => {
  const folder = scratchFolder();
  await expect(ts.exportOnnx(join(folder, "model.onnx"), fn, [floats([4, 3])], options)).rejects.toThrow(message);
  expect(readdirSync(folder)).toEqual([]);
});

test("an export that fails half-way leaves the earlier file as it was", async () => {
  const folder = scratchFolder();
  const [path, inputs] = [join(folder, "model.onnx"), [floats([2])]];
  await ts.exportOnnx(path, (x) => x, inputs);
  const before = readFileSync(path);
  const unreadable = new ts.Parameter([2], () => {
    throw new Error("the disk is gone");
  });
  await expect(ts.exportOnnx(path, (x) => x.add(unreadable), inputs)).rejects.toThrow("the disk is gone");
  expect([readdirSync(folder), readFileSync(path)]).toEqual([["model.onnx"], before]);
});
