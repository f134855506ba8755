// Layers and losses on tails, infinities, NaN and constant inputs, beside their PyTorch twins.
import * as ts from "../../../src/train/index.js";
import { floats } from "../engine/arrays.js";
import { fn, layer } from "./cases.js";

const of = (values, shape = [values.length]) => ({ shape, data: Float32Array.from(values) });
const labels = (...values) => ({ shape: [values.length], data: Int32Array.from(values) });
const tails = of([-1e4, -200, -30, -9, -5, -1e-20, 0, 1e-20, 5, 9, 30, 200, 1e4, NaN]);
const rows = of(
  [
    [0, -Infinity, 1],
    [-Infinity, -Infinity, -Infinity],
    [0, Infinity, 1],
    [NaN, 0, 1],
    [0, 1, NaN],
    [1e30, -1e30, 0],
    [-50, 0, -80],
  ].flat(),
  [7, 3],
);
/** Long enough for the vector kernels. */
const longRows = floats([3, 40]);
for (const [row, value] of [NaN, Infinity, -Infinity].entries()) longRows.data[40 * row + 5] = value;
const withHoles = floats([1, 2, 4, 6]);
for (const [at, value] of [NaN, Infinity, -Infinity, NaN].entries()) withHoles.data[13 * at + 1] = value;
const outputOnly = { compared: ["output"] };
const on = (input, create, torch, more = {}) => layer(create, torch, [], { inputs: [input], ...more });

export const edges = [
  on(tails, () => new ts.GELU(), "GELU()"),
  on(tails, () => new ts.GELU({ approximate: "tanh" }), "GELU('tanh')", { slack: 1e-5 }),
  on(tails, () => new ts.SiLU(), "SiLU()"),
  on(of([-Infinity, Infinity, NaN, 0]), () => new ts.LeakyReLU(), "LeakyReLU()"),
  ...[rows, longRows].flatMap((input) => [
    fn((a) => a.softmax(), "x: x.softmax(-1)", input),
    fn((a) => a.logSoftmax(), "x: x.log_softmax(-1)", input),
    fn((a) => a.transpose(0, 1).softmax(0), "x: x.T.softmax(0)", input),
  ]),
  { ...fn((a) => a.softmax(), "tail: tail.softmax(-1)", of([0, -20, -50, -80])), slack: 0, ...outputOnly },
  fn(
    (a, b) => ts.crossEntropy(a, b, { reduction: "none" }),
    "x, y: F.cross_entropy(x, y, reduction='none')",
    rows,
    labels(0, 1, 2, 1, 0, 1, 2),
  ),
  fn(
    ts.crossEntropy,
    "masked, y: F.cross_entropy(masked, y)",
    of([-Infinity, 0, 1, -Infinity, 2, 0], [2, 3]),
    labels(1, -100),
  ),
  ...[0, 1].map((target) => ({
    ...fn(
      (a) => ts.binaryCrossEntropyWithLogits(a, ts.full(a.shape, target), { reduction: "none" }),
      `x: F.binary_cross_entropy_with_logits(x, torch.full_like(x, ${target}), reduction='none')`,
      tails,
    ),
  })),
  on(of([3, 3, 3, 3, 1001, 1002, 1003, 1004, 0, NaN, 1, 2], [3, 4]), () => new ts.LayerNorm(4), "LayerNorm(4)", {
    slack: 1e-3,
  }),
  on(of([0, 0, 0, 1e-5, 2e-5, 0], [2, 3]), () => new ts.RMSNorm(3), "RMSNorm(3)"),
  on(of([5, 1001, 5, 1002, 5, 1004], [3, 2]), () => new ts.BatchNorm(2), "BatchNorm1d(2)", { slack: 1e-3 }),
  on(withHoles, () => new ts.MaxPool2d(2), "MaxPool2d(2)"),
  on(withHoles, () => new ts.MaxPool2d(3, { stride: 2, padding: 1 }), "MaxPool2d(3, 2, 1)"),
  on(of(Array(16).fill(-Infinity), [1, 1, 4, 4]), () => new ts.MaxPool2d(2), "MaxPool2d((2, 2))"),
  on(of(Array(16).fill(NaN), [1, 1, 4, 4]), () => new ts.MaxPool2d(3, { padding: 1 }), "MaxPool2d(3, padding=1)"),
  on(withHoles, () => new ts.AvgPool2d(3, { stride: 2, padding: 1 }), "AvgPool2d(3, 2, 1)"),
  on(withHoles, () => new ts.AdaptiveAvgPool2d([3, 4]), "AdaptiveAvgPool2d((3, 4))"),
  on(withHoles, () => new ts.Upsample({ scaleFactor: 2 }), "Upsample(scale_factor=2)"),
  on(of(Array(60).fill(-Infinity), [1, 1, 3, 20]), () => new ts.MaxPool2d([1, 3]), "MaxPool2d((1, 3))"),
  on(withHoles, () => new ts.Upsample({ scaleFactor: 2, mode: "bilinear" }), "Upsample(None, 2, 'bilinear')"),
  on(withHoles, () => new ts.Upsample({ size: [4, 9], mode: "bilinear" }), "Upsample((4, 9), None, 'bilinear')"),
  {
    ...layer(() => new ts.BatchNorm(2), "BatchNorm1d(2)", [3, 2]),
    name: "batch norm of no rows",
    run: (m, a) => m.forward(a.narrow(0, 0, 0)),
    forward: "lambda x: m(x[:0])",
  },
  on(withHoles, () => new ts.Conv2d(2, 2, 2), "Conv2d(2, 2, 2)", outputOnly),
  layer(() => new ts.LSTM(1, 2), "LSTM(1, 2)", [], {
    name: "an LSTM with NaN in its padding",
    inputs: [of([1, 2, NaN, 3], [2, 2, 1]), labels(1, 2)],
    run: (m, a, lengths) => m.forward(a, { lengths })[0].flatten(),
    forward: "lambda x, lengths: recur(m, x, None, lengths)[:8]",
  }),
];
