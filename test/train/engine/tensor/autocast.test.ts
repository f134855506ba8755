import { expect, onTestFinished, test } from "vitest";
import * as ts from "../../../../src/train/index.js";
import { describeWith, swiftShaderIcd } from "../../../support/peers.js";
import { floats, integers, weightsOf } from "../arrays.js";
import { usePython } from "../python-session.js";
import { hideAddon } from "../run/backends.js";
import { of } from "./cases.js";
import { plannedBytes, withGradients } from "./gradients.js";

const IN_PYTORCH = `
m = eval(model)
m.load_state_dict(state)
with torch.autocast("cpu", getattr(torch, precision)):
    output = eval(forward, {**globals(), "x": inputs[0], "y": inputs[-1]})
loss = (output.float() * torch.arange(1, output.numel() + 1).reshape(output.shape).remainder(3)).sum()
result = [output, *torch.autograd.grad(loss, list(m.parameters()))]
`;

const linear = (inputs, outputs) => new ts.Linear(inputs, outputs);
const square = { create: () => linear(16, 16), model: "nn.Linear(16, 16)", inputs: [floats([8, 16])] };
const cases = [
  {
    name: "an MLP with cross-entropy",
    create: () => new ts.Sequential(linear(16, 32), new ts.ReLU(), linear(32, 32), new ts.Tanh(), linear(32, 5)),
    model: "nn.Sequential(nn.Linear(16, 32), nn.ReLU(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 5))",
    js: (m, x, y) => ts.crossEntropy(m.forward(x), y),
    forward: "F.cross_entropy(m(x), y)",
    inputs: [floats([8, 16]), integers([8], 5)],
  },
  { ...square, name: "a float32 residual", js: (m, x) => x.add(m.forward(x).mul(0.3)), forward: "x + m(x) * 0.3" },
  {
    ...square,
    name: "a float32 scalar",
    js: (m, x) => m.forward(x).mul(x.gt(0).float().sum()),
    forward: "m(x) * (x > 0).float().sum()",
  },
  {
    ...square,
    name: "padding",
    js: (m, x) => ts.pad(m.forward(x), [1, 2]).exp(),
    forward: "F.pad(m(x), (1, 2)).exp()",
  },
  { ...square, name: "float()", js: (m, x) => m.forward(x).float().exp(), forward: "m(x).float().exp()" },
  {
    ...square,
    name: "a part with autocast off",
    js: (m, x) => ts.autocast("float32", () => m.forward(x)).sigmoid(),
    forward: "torch.autocast('cpu', enabled=False)(m)(x).sigmoid()",
  },
  {
    ...square,
    name: "slices, products and cat",
    js: (m, x) => {
      const [a, b] = m.forward(x).chunk(2, 1);
      return ts.cat([a.matmul(b.transpose(0, 1)), x], 1);
    },
    forward: "(lambda a, b: torch.cat([a @ b.T, x], 1))(*m(x).chunk(2, 1))",
  },
  {
    name: "a convolution and a batch norm",
    create: () => new ts.Sequential(new ts.Conv2d(2, 8, 3, { bias: false }), new ts.BatchNorm(8), new ts.MaxPool2d(2)),
    model: "nn.Sequential(nn.Conv2d(2, 8, 3, bias=False), nn.BatchNorm2d(8), nn.MaxPool2d(2))",
    // One image, since PyTorch's float16 kernel rounds the weight's gradient after each.
    inputs: [floats([1, 2, 12, 12])],
  },
  {
    name: "a layer norm and GELU",
    create: () => new ts.Sequential(linear(16, 32), new ts.GELU(), new ts.LayerNorm(32)),
    model: "nn.Sequential(nn.Linear(16, 32), nn.GELU(), nn.LayerNorm(32))",
    // PyTorch's CPU kernel sums the norm's own gradients in half precision, and tsrun in float32.
    compared: 3,
    inputs: [floats([8, 16])],
  },
];

function evaluate(module, { js = (m, x) => m.forward(x), inputs }, precision, device = "cpu") {
  const derivatives = (...tensors) => {
    const output = ts.autocast(precision, () => js(module, ...tensors));
    const weights = ts
      .arange(1, output.size + 1)
      .remainder(3)
      .reshape(output.shape);
    return [output, ...ts.grad(output.mul(weights).sum(), module.parameters())];
  };
  return ts.compile(derivatives, { device })(...inputs);
}

/** The mean distance, as a share of the mean magnitude. */
function distance(actual, expected) {
  const total = (values) => values.reduce((sum, value) => sum + Math.abs(value), 0);
  return total(expected.data.map((value, at) => value - actual.data[at])) / total(expected.data);
}

describeWith(["pytorch"], "rounding is torch.autocast's", () => {
  const python = usePython();

  test.each(["bfloat16", "float16"].flatMap((precision) => cases.map((each) => ({ ...each, precision }))))(
    "$name, in $precision",
    async (example) => {
      const { create, model, forward = "m(x)", inputs, precision } = example;
      ts.manualSeed(0);
      const module = create();
      const expected = await python(IN_PYTORCH, { model, forward, inputs, precision, state: await weightsOf(module) });
      const [mixed, plain] = [await evaluate(module, example, precision), await evaluate(module, example, "float32")];
      // A sum in another order now and then rounds the other way, but far less often than not rounding differs.
      for (const [at, tensor] of expected.slice(0, example.compared).entries()) {
        expect(distance(mixed[at], tensor), `result ${at}`).toBeLessThanOrEqual(distance(plain[at], tensor) / 5 + 3e-7);
      }
    },
  );
});

const inHalf = (precision, device = "cpu") =>
  ts.compile((x) => ts.autocast(precision, () => x.matmul(ts.ones([1, 1]))).flatten(), { device })(
    of([1 + 2 ** -8, 1 + 3 * 2 ** -8, 1 + 2 ** -11, 70_000, 1e-9], [5, 1]),
  );
const IN_FLOAT16 = of([1 + 2 ** -8, 1 + 3 * 2 ** -8, 1, Infinity, 0]);
const IN_BFLOAT16 = of([1, 1 + 2 ** -6, 1, 70_144, 137 * 2 ** -37]);

test("ties round to even, and float16 overflows and underflows", async () => {
  expect([await inHalf("float16"), await inHalf("bfloat16")]).toEqual([IN_FLOAT16, IN_BFLOAT16]);
});

test.each(["bfloat16", "float16"])("%s rounds the same without the addon", async (precision) => {
  const modules = cases.map(({ create }) => create());
  const evaluateAll = () => Promise.all(cases.map((example, at) => evaluate(modules[at], example, precision)));
  const expected = await evaluateAll();
  onTestFinished(hideAddon());
  expect(await evaluateAll()).toEqual(expected);
});

describeWith(["swiftshader"], "on WebGPU", () => {
  test("it rounds too, and follows PyTorch's list for GPUs", async () => {
    process.env.VK_ICD_FILENAMES = swiftShaderIcd;
    expect([await inHalf("float16", "webgpu"), await inHalf("bfloat16", "webgpu")]).toEqual([IN_FLOAT16, IN_BFLOAT16]);
    const sumOn = (device) =>
      ts.compile((x) => ts.autocast("bfloat16", () => x.matmul(ts.ones([1, 1])).sum()), { device })(
        of([256, 1], [2, 1]),
      );
    expect([await sumOn("webgpu"), await sumOn("cpu")]).toEqual([of([257], []), of([256], [])]);
  });
});

// Without the addon, activations are in ONNX Runtime's own memory rather than in the plan.
describeWith(["compiler"], "in the memory plan", () => {
  test("a deep network of convolutions or of GELUs needs half the memory", async () => {
    const networks = [
      [floats([64, 16, 32, 32]), () => [new ts.Conv2d(16, 16, 3, { padding: 1 }), new ts.BatchNorm(16), new ts.ReLU()]],
      [floats([2 ** 14, 64]), () => [linear(64, 64), new ts.GELU({ approximate: "tanh" })]],
    ];
    for (const [input, block] of networks) {
      const model = new ts.Sequential(...Array.from({ length: 32 }, block).flat());
      const bytesIn = (precision) =>
        plannedBytes(
          withGradients(model, (x) => ts.autocast(precision, () => model.forward(x).sum())),
          input,
        );
      expect((await bytesIn("bfloat16")) / (await bytesIn("float32"))).toBeLessThan(0.62);
    }
  });

  test("saved activations take two bytes an element", async () => {
    const input = floats([1024, 64]);
    const bytesAt = (depth, precision) => {
      const model = new ts.Sequential(...Array.from({ length: depth }, () => [linear(64, 64), new ts.Tanh()]).flat());
      return plannedBytes(
        withGradients(model, (x) => ts.autocast(precision, () => model.forward(x).sum())),
        input,
      );
    };
    const perElement = async (precision) =>
      ((await bytesAt(24, precision)) - (await bytesAt(8, precision))) / 16 / input.data.length;
    expect(await perElement("float32")).toBeCloseTo(4, 0);
    expect(await perElement("bfloat16")).toBeCloseTo(2, 0);
  });
});
