// What layers and losses do that has no twin in PyTorch to compare with: refusals, initial values and dropout.
import { describe, expect, onTestFinished, test, vi } from "vitest";
import * as ts from "../../../src/train/index.js";
import { expectAllClose, expectClose, floats } from "../engine/arrays.js";
import { cases, differentiate, prepare } from "./cases.js";

const run = (body, ...inputs) => ts.compile(body, { device: "cpu" })(...inputs);
const create = (name, ...settings) => Reflect.construct(Reflect.get(ts, name), settings);
const ints = (...values) => ({ shape: [values.length], data: Int32Array.from(values) });

describe("unknown options and arguments", () => {
  test.each([
    ["Linear", [2, 2], "biass", "bias"],
    ["Embedding", [2, 2], "padding_idx", "paddingIdx"],
    ["Conv1d", [2, 2, 3], "strides", "stride"],
    ["Conv2d", [2, 2, 3], "padding_mode", "paddingMode"],
    ["ConvTranspose1d", [2, 2, 3], "group", "groups"],
    ["ConvTranspose2d", [2, 2, 3], "output_padding", "outputPadding"],
    ["MaxPool2d", [2], "strides", "stride"],
    ["AvgPool2d", [2], "pading", "padding"],
    ["Upsample", [], "scale_factor", "scaleFactor"],
    ["BatchNorm", [2], "track_running_stats", "trackRunningStats"],
    ["SyncBatchNorm", [2], "groups", "group"],
    ["LayerNorm", [2], "elementwise_affine", "elementwiseAffine"],
    ["RMSNorm", [2], "esp", "eps"],
    ["GroupNorm", [2, 2], "afine", "affine"],
    ["GELU", [], "approximation", "approximate"],
    ["MultiheadAttention", [2, 2], "dropOut", "dropout"],
    ["LSTM", [2, 2], "num_layers", "numLayers"],
    ["GRU", [2, 2], "batch_first", "batchFirst"],
  ])("%s", (name, sizes, typed, meant) => {
    expect(() => create(name, ...sizes, { [typed]: 1 })).toThrow(`did you mean ${meant}?`);
    expect(() => create(name, ...sizes, 2)).toThrow("takes an object with");
    expect(() => create(name, ...sizes, {}, 2)).toThrow("takes no more arguments, but got 2");
  });

  test.each([
    ["ReLU"],
    ["SiLU"],
    ["Sigmoid"],
    ["Tanh"],
    ["LeakyReLU", 0.1],
    ["Dropout", 0.1],
    ["Flatten", 1, 2],
    ["AdaptiveAvgPool2d", 1],
  ])("%s", async (name, ...settings) => {
    expect(() => create(name, ...settings, true)).toThrow("takes no more arguments");
    await expect(run((x) => create(name, ...settings).forward(x, x), floats([2]))).rejects.toThrow(
      `${name}.forward(input) takes no more`,
    );
  });

  test.each([
    [(x) => ts.crossEntropy(x, x, { ignore_index: 0 }), "ignoreIndex"],
    [(x) => ts.mseLoss(x, x, { reduce: "sum" }), "reduction"],
    [(x) => ts.l1Loss(x, x, { reduction: "summ" }), "sum"],
    [(x) => ts.binaryCrossEntropyWithLogits(x, x, { pos_weight: 2 }), "posWeight"],
    [(x) => ts.scaledDotProductAttention(x, x, x, { is_causal: true }), "isCausal"],
    [(x) => ts.rotaryEmbedding(x, { position: x }), "positions"],
    [(x) => ts.interpolate(x, { size: 2, mode: "neerest" }), "nearest"],
    [(x) => ts.pad(x, [1, 1], { mode: "reflected" }), "reflect"],
    [(x) => new ts.MultiheadAttention(2, 1).forward(x, { isCausal: true }), "causal"],
    [(x) => new ts.GRU(2, 1).forward(x, { length: x }), "lengths"],
  ])("%s", (body, meant) => expect(run(body, floats([2, 2, 2]))).rejects.toThrow(`did you mean ${meant}?`));
});

test.each([
  [() => new ts.Linear(2, 2, { bias: "false" }), "bias must be true or false, but is 'false'"],
  [() => new ts.LayerNorm(2, { eps: -1 }), "eps must be at least 0"],
  [() => new ts.GroupNorm(3, 4), "3 groups do not divide 4 channels"],
  [() => new ts.Embedding(3, 4, { paddingIdx: 3 }), "paddingIdx must be a whole number from -3 to 2"],
  [() => new ts.Conv1d(1, 1, 3, { padding: "same", stride: 2 }), "needs a stride of 1"],
  [() => new ts.ConvTranspose2d(1, 1, 3, { outputPadding: 1 }), "less than the stride or the dilation"],
  [(x) => new ts.Conv1d(3, 1, 5).forward(x), "too small for this convolution"],
  [(x) => new ts.Linear(4, 1).forward(x.shape), "the input of Linear must be a Tensor"],
  [(x) => ts.pad(x, [4, 0], { mode: "reflect" }), "reflect padding of 4 is too wide"],
  [(x) => ts.interpolate(x, { size: 2, mode: "bilinear" }), "takes [batch, channels] and 2 further axes"],
  [(x) => ts.interpolate(x, { size: 2, scaleFactor: 2 }), "size or scaleFactor, but not both"],
  [(x) => ts.crossEntropy(x, x, { weight: [1, 2] }), "one weight for each of its 3 classes"],
  [(x) => ts.scaledDotProductAttention(x, x, x, x), "in this place, but got Tensor"],
  [(x) => ts.activationCheckpoint(new ts.Linear(3, 3).forward, x), "called without its layer"],
  [(x) => ts.crossEntropy(x, x.sum(1)), "each label must be an integer"],
  [(x) => ts.scaledDotProductAttention(x, x, x, { attnMask: x }), "does not broadcast to the attention scores"],
  [(x) => ts.scaledDotProductAttention(ts.cat([x, x]), x, x), "unless enableGqa is set"],
  [(x) => ts.scaledDotProductAttention(x, x, x, { attnMask: ts.arange(3).mul(-99) }), "-99 is out of range"],
  [() => create("Module", { size: 1 }), "new Module() takes no more arguments"],
  [(x) => new ts.LSTM(4, 1).forward(x, { hx: x }), "hx must be [h, c]"],
])("%s is refused", (body, message) => expect(run(body, floats([2, 3, 4]))).rejects.toThrow(message));

describe("an index out of range is refused, however it was computed", () => {
  const users = {
    label: (at) => ts.crossEntropy(ts.full([2, 3], 0), at, { weight: [1, 2, 3] }),
    "embedding index": (at) => new ts.Embedding(3, 2).forward(at),
    "sequence length": (lengths) => new ts.GRU(1, 1).forward(ts.full([2, 2, 1], 0), { lengths })[0],
  };
  test.each(Object.entries(users))("%s", async (what, use) => {
    await expect(run(use, ints(1, 3))).rejects.toThrow(`${what} 3 is out of range: it must be from 0 to 2`);
    await expect(run((at) => use(at.sub(2)), ints(1, 3))).rejects.toThrow(`${what} -1 is out of range`);
    await expect(run((at) => use(at.narrow(0, 1, 2)), ints(9, 1, 2))).resolves.toBeDefined();
  });
});

test.each([
  ["Module", [], 0],
  ["Linear", [2, 2], 1],
  ["Embedding", [2, 2], 1],
  ["ReLU", [], 1],
  ["GELU", [], 1],
  ["Conv2d", [2, 2, 3], 1],
  ["AvgPool2d", [2], 1],
  ["BatchNorm", [2], 1],
  ["LayerNorm", [2], 1],
  ["MultiheadAttention", [2, 2], 1],
])("a subclass of %s may pass its own options on to super()", (name, sizes, warnings) => {
  const warn = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  class Adapted extends Reflect.get(ts, name) {}
  expect(Reflect.construct(Adapted, [...sizes, { [`rankOf${name}`]: 4 }])).toBeInstanceOf(ts.Module);
  expect(warn).toHaveBeenCalledTimes(warnings);
});

test("a second derivative through synchronised batch norm is refused by name", async () => {
  const norm = new ts.SyncBatchNorm(3);
  const penalise = (x) => ts.grad(ts.grad(norm.forward(x).sin().sum(), [x])[0].square().sum(), [x]);
  await expect(run(penalise, floats([4, 3]))).rejects.toThrow("batchNorm has no second derivative");
});

test("cross-entropy is 0, with a gradient of 0, when every label is ignored", async () => {
  const withSlope = (x, y) => [ts.crossEntropy(x, y), ...ts.grad(ts.crossEntropy(x, y), [x])];
  const results = await run(withSlope, floats([2, 3]), ints(-100, -100));
  expect(results.flatMap(({ data }) => [...data].map(Math.abs))).toEqual(Array(7).fill(0));
});

test("initial weights are drawn from the seed in the order of their layers, with a padding row of zeros", async () => {
  ts.manualSeed(3);
  const [linear, table] = [new ts.Linear(4, 2), new ts.Embedding(3, 2, { paddingIdx: 1 })];
  ts.manualSeed(3);
  const expected = [ts.randomUniform(8, -0.5, 0.5), ts.randomUniform(2, -0.5, 0.5), ts.randomNormal(6).fill(0, 2, 4)];
  for (const parameter of [table.weight, linear.bias, linear.weight]) {
    expect((await parameter.read()).data).toEqual(expected.pop());
  }
});

describe("dropout", () => {
  test("in MultiheadAttention has the masks of a Dropout layer, and leaves later ones as they are", async () => {
    const [attention, dropout] = [new ts.MultiheadAttention(2, 1, { dropout: 0.3 }), new ts.Dropout(0.3)];
    const byHand = (x) => {
      const [q, k, v] = ts.linear(x, attention.in_proj_weight).unsqueeze(1).chunk(3, -1);
      const scores = q.matmul(k.transpose(2, 3)).mul(Math.SQRT1_2);
      const weights = scores.maskedFill(ts.ones(150, 150).triu(1), -Infinity).softmax();
      return attention.out_proj.forward(dropout.forward(weights).matmul(v).squeeze(1));
    };
    const outputOf = (attend) => run((x) => dropout.forward(attend(x)), floats([2, 150, 2]));
    expectClose(await outputOf((x) => attention.forward(x, { causal: true })), await outputOf(byHand));
  });

  test.each([0.1, 0.75, 1])("of %s scales what it keeps, and its gradient has the same mask", async (probability) => {
    const withSlope = (x) => {
      const y = new ts.Dropout(probability).forward(x);
      return [y, ...ts.grad(y.sum(), [x])];
    };
    const [output, slope] = await run(withSlope, { shape: [200, 300], data: new Float32Array(60_000).fill(1) });
    const kept = output.data.filter((value) => value !== 0);
    expect(kept.length / 60_000).toBeCloseTo(1 - probability, 1.7);
    expect(kept.every((value) => value === Math.fround(1 / (1 - probability)))).toBe(true);
    expect(slope.data).toEqual(output.data);
  });

  test.each([
    [() => new ts.MultiheadAttention(4, 2, { dropout: 0.5 }), (output) => output],
    [() => new ts.LSTM(4, 4, { numLayers: 2, dropout: 0.5 }), ([output]) => output],
  ])("inside %s acts only in train mode", async (make, outputOf) => {
    const layer = make();
    const forward = ts.compile((x) => outputOf(layer.forward(x)));
    const twice = async () => [await forward(floats([3, 5, 4])), await forward(floats([3, 5, 4]))];
    const [first, second] = await twice();
    expect(first).not.toEqual(second);
    layer.eval();
    const [third, fourth] = await twice();
    expect(third).toEqual(fourth);
  });
});

describe("under activation checkpointing and mixed precision", () => {
  const withMemory = cases.filter(({ name }) =>
    /^(LSTM|GRU|BatchNorm2d|MaxPool2d\(3|ConvT|GroupN)|sdpa|rotate|cross_e/.test(name),
  );
  test.each(withMemory)("$name", async (example) => {
    const module = await prepare(example);
    const { run: forward = (m, input) => m.forward(input) } = example;
    const inside = (wrap) =>
      differentiate({ ...example, run: (m, ...inputs) => wrap((...args) => forward(m, ...args), inputs) }, module);
    const expected = await differentiate(example, module);
    expectAllClose(await inside((body, inputs) => ts.activationCheckpoint(body, ...inputs)), expected);
    expectAllClose(await inside((body, inputs) => ts.autocast("float16", () => body(...inputs))), expected, 5e-3);
  });
});
