// Each layer, loss and operation beside its PyTorch twin.
import * as ts from "../../../src/train/index.js";
import { floats, integers } from "../engine/arrays.js";

export const layer = (create, torch, shape, more = {}) => ({
  name: torch,
  create,
  model: `nn.${torch}`,
  inputs: [floats(shape)],
  ...more,
});
export const fn = (run, forward, ...inputs) => ({
  name: forward,
  run: (_, ...args) => run(...args),
  forward: `lambda ${forward}`,
  inputs,
});
const coarse = (shape) => ({ shape, data: Float32Array.from(integers(shape, 3).data, (value) => value - 1) });
const [x, y] = [floats([3, 4, 5], 1), floats([3, 4, 5], 2)];
const attention = () => new ts.MultiheadAttention(8, 2);
const ATTENTION = "MultiheadAttention(8, 2, batch_first=True)";

const ints = (values, shape = [values.length]) => ({ shape, data: Int32Array.from(values) });
const sdpa = ts.scaledDotProductAttention;
const heads = (count, length, seed) => floats([2, count, length, 4], seed);
const [q, k, v] = [heads(4, 3, 1), heads(4, 5, 2), heads(4, 5, 3)];
/** Padding on the left, so that under a causal mask the first queries see no key. */
const leftPadding = ints([1, 1, 0, 0, 0, 0, 0, 0, 0, 0], [2, 5]);
const images = floats([2, 3, 5, 7]);
const joined = (results) => ts.cat(results.flat().map((part) => part.flatten()));
const resized = (options, torch, input = images) =>
  fn((a) => ts.interpolate(a, options), `x: F.interpolate(x, ${torch})`, input);
const padded = (widths, mode) => fn((a) => ts.pad(a, widths, { mode }), `x: F.pad(x, (${widths}), '${mode}')`, images);

export const cases = [
  layer(
    () => new ts.Conv2d(3, 4, [4, 3], { padding: "same", dilation: [1, 2] }),
    "Conv2d(3, 4, (4, 3), 1, 'same', (1, 2))",
    [2, 3, 5, 6],
  ),
  layer(
    () => new ts.Conv2d(3, 4, 3, { padding: [1, 2], paddingMode: "reflect" }),
    "Conv2d(3, 4, 3, padding=(1, 2), padding_mode='reflect')",
    [2, 3, 5, 6],
  ),
  layer(() => new ts.Conv2d(4, 8, 3, { groups: 4 }), "Conv2d(4, 8, 3, groups=4)", [2, 4, 5, 6]),
  layer(() => new ts.ConvTranspose2d(3, 4, 2, { stride: 2 }), "ConvTranspose2d(3, 4, 2, 2)", [2, 3, 4, 5]),
  layer(
    () => new ts.ConvTranspose2d(32, 32, 3, { stride: 2, padding: 1, outputPadding: 1 }),
    "ConvTranspose2d(32, 32, 3, 2, 1, 1)",
    [2, 32, 3, 4],
  ),
  layer(
    () =>
      new ts.ConvTranspose2d(4, 6, [3, 2], {
        stride: [1, 3],
        padding: [2, 0],
        outputPadding: [1, 2],
        groups: 2,
        dilation: 2,
      }),
    "ConvTranspose2d(4, 6, (3, 2), (1, 3), (2, 0), (1, 2), 2, dilation=2)",
    [2, 4, 4, 3],
  ),
  layer(
    () => new ts.ConvTranspose1d(3, 2, 4, { stride: 2, bias: false }),
    "ConvTranspose1d(3, 2, 4, 2, bias=False)",
    [2, 3, 5],
  ),
  layer(() => new ts.AdaptiveAvgPool2d(1), "AdaptiveAvgPool2d(1)", [2, 3, 5, 7]),
  layer(() => new ts.AdaptiveAvgPool2d([3, 9]), "AdaptiveAvgPool2d((3, 9))", [2, 3, 5, 7]),
  layer(() => new ts.Upsample({ scaleFactor: 2 }), "Upsample(scale_factor=2)", [2, 3, 3, 4]),
  resized({ size: [7, 3] }, "(7, 3)"),
  resized({ scaleFactor: [1.7, 0.6] }, "scale_factor=(1.7, 0.6)"),
  resized({ size: [8, 4], mode: "nearest-exact" }, "(8, 4), mode='nearest-exact'"),
  resized({ scaleFactor: [2, 1.5], mode: "bilinear" }, "scale_factor=(2, 1.5), mode='bilinear'"),
  resized({ size: [1, 12], mode: "bilinear", alignCorners: true }, "(1, 12), mode='bilinear', align_corners=True"),
  resized({ size: [9, 4], mode: "bicubic" }, "(9, 4), mode='bicubic'"),
  resized({ scaleFactor: [2, 1.1], mode: "bicubic" }, "scale_factor=(2, 1.1), mode='bicubic'"),
  resized({ scaleFactor: [1, 2.1] }, "scale_factor=(1, 2.1)"),
  resized({ size: 3, mode: "area" }, "3, mode='area'"),
  resized({ size: 9, mode: "linear" }, "9, mode='linear'", x),
  resized({ scaleFactor: 2, mode: "trilinear" }, "scale_factor=2, mode='trilinear'", floats([1, 2, 2, 3, 2])),
  fn((a) => ts.pad(a, [1, -2, 0, 3, 2, 0], { value: 1.5 }), "x: F.pad(x, (1, -2, 0, 3, 2, 0), value=1.5)", images),
  padded([2, 6, -1, 3], "reflect"),
  padded([9, 1, 2, -1], "replicate"),
  padded([7, 1, -1, 2], "circular"),
  layer(() => new ts.LayerNorm(5, { bias: false }), "LayerNorm(5, bias=False)", [3, 5]),
  layer(() => new ts.RMSNorm(5), "RMSNorm(5)", [3, 4, 5]),
  layer(() => new ts.RMSNorm([4, 5], { eps: 0.1, elementwiseAffine: false }), "RMSNorm((4, 5), 0.1, False)", [3, 4, 5]),
  layer(() => new ts.GroupNorm(2, 6), "GroupNorm(2, 6)", [3, 6, 4, 5]),
  layer(() => new ts.GroupNorm(1, 6, { affine: false }), "GroupNorm(1, 6, affine=False)", [3, 6]),
  layer(() => new ts.GELU({ approximate: "tanh" }), "GELU('tanh')", [4, 5]),
  layer(() => new ts.GELU(), "GELU('none')", [4, 5]),
  layer(() => new ts.Flatten(0, 1), "Flatten(0, 1)", [2, 3, 4]),
  layer(() => new ts.Embedding(5, 3, { paddingIdx: -2 }), "Embedding(5, 3, -2)", [], { inputs: [integers([4, 6], 5)] }),
  fn(sdpa, "q, k, v: sdpa(q, k, v)", q, k, floats([2, 4, 5, 6])),
  fn(
    (...qkv) => sdpa(...qkv, { isCausal: true, scale: 0.3 }),
    "q, k, v: sdpa(q, k, v, is_causal=True, scale=0.3)",
    q,
    k,
    v,
  ),
  fn(
    (...qkv) => sdpa(...qkv, { isCausal: true, enableGqa: true }),
    "q, k, v: sdpa(q, k, v, is_causal=True, enable_gqa=True)",
    heads(6, 5, 1),
    heads(2, 5, 2),
    heads(2, 5, 3),
  ),
  fn((a) => sdpa(a, a.sin(), a, { isCausal: true }), "x: sdpa(x, x.sin(), x, is_causal=True)", floats([2, 200, 3])),
  fn(
    (a, b, c, attnMask) => sdpa(a, b, c, { attnMask }),
    "q, k, v, bias: sdpa(q, k, v, bias)",
    q,
    k,
    v,
    floats([4, 1, 5]),
  ),
  fn(
    (a, b, c, attnMask) => sdpa(a, b, c, { attnMask }),
    "q, k, v, mask: sdpa(q, k, v, mask.bool())",
    q,
    k,
    v,
    ints([1, 0, 1, 0, 1, 0, 0, 0, 0, 0, 1, 1, 1, 1, 0], [3, 5]),
  ),
  fn(
    (a, shown) => sdpa(a, a, a, { isCausal: true, attnMask: shown.gt(0) }),
    "x, shown: sdpa(x, x, x, (shown > 0) & torch.ones(130, 130).tril().bool())",
    floats([2, 130, 3]),
    { shape: [2, 1, 130], data: Int32Array.from({ length: 260 }, (_, at) => at % 7 > 2) },
  ),
  layer(attention, ATTENTION, [], {
    name: "attention in which some queries see no key",
    inputs: [floats([2, 5, 8]), leftPadding],
    run: (m, a, keyPaddingMask) => m.forward(a, { causal: true, keyPaddingMask }),
    forward: "lambda q, pad: m(q, q, q, pad.bool(), False, torch.ones(5, 5).triu(1).bool())[0]",
  }),
  layer(attention, ATTENTION, [], {
    name: "attention with a mask of bytes",
    inputs: [floats([2, 5, 8]), { shape: [2, 1, 1, 5], data: Uint8Array.from(leftPadding.data) }],
    run: (m, a, mask) => m.forward(a, { mask }),
    forward: "lambda q, pad: m(q, q, q, pad.bool().flatten(1))[0]",
  }),
  layer(attention, ATTENTION, [2, 5, 8], {
    name: "attention with integer distances as its mask",
    run: (m, a) => m.forward(a, { mask: ts.arange(5).sub(ts.arange(5).unsqueeze(1)) }),
    forward: "lambda q: m(q, q, q, attn_mask=torch.arange(5.0) - torch.arange(5.0)[:, None])[0]",
  }),
  fn(
    (a) => {
      const active = a.relu();
      return joined(ts.grad(new ts.MaxPool2d(2).forward(active).square().sum(), [active, a]));
    },
    "x: torch.cat(torch.autograd.grad(F.max_pool2d(a := x.relu(), 2).square().sum(), [a, x], create_graph=True)).flatten()",
    images,
  ),
  fn(ts.rotaryEmbedding, "x: rotate(x, torch.arange(5))", floats([2, 3, 5, 8])),
  fn(
    (a, positions) => ts.rotaryEmbedding(a, { positions, base: 50, interleaved: true, dimensions: 4 }),
    "x, at: rotate(x, at, 50, True, 4)",
    floats([2, 3, 5, 6]),
    integers([2, 5], 4),
  ),
  layer(() => new ts.LSTM(3, 4), "LSTM(3, 4)", [5, 2, 3], {
    run: (m, a) => joined(m.forward(a)),
    forward: "lambda x: recur(m, x)",
  }),
  layer(() => new ts.GRU(3, 4, { bias: false }), "GRU(3, 4, bias=False)", [5, 2, 3], {
    run: (m, a) => joined(m.forward(a)),
    forward: "lambda x: recur(m, x)",
  }),
  layer(
    () => new ts.LSTM(3, 4, { numLayers: 2, batchFirst: true, bidirectional: true }),
    "LSTM(3, 4, 2, batch_first=True, bidirectional=True)",
    [],
    {
      inputs: [floats([3, 4, 3]), floats([4, 3, 4], 1), floats([4, 3, 4], 2), ints([2, 4, 1])],
      run: (m, a, h, c, lengths) => joined(m.forward(a, { hx: [h, c], lengths })),
      forward: "lambda x, h, c, lengths: recur(m, x, (h, c), lengths)",
    },
  ),
  layer(() => new ts.GRU(3, 4, { numLayers: 2, bidirectional: true }), "GRU(3, 4, 2, bidirectional=True)", [], {
    inputs: [floats([4, 3, 3]), floats([4, 3, 4]), ints([3, 1, 2])],
    run: (m, a, hx, lengths) => joined(m.forward(a, { hx, lengths })),
    forward: "lambda x, h, lengths: recur(m, x, h, lengths)",
  }),
  fn(
    (a, b) => ts.crossEntropy(a, b, { weight: [0.01, 0.02, 0, 0.03], ignoreIndex: 1, labelSmoothing: 0.2 }),
    "x, y: F.cross_entropy(x, y, torch.tensor([0.01, 0.02, 0, 0.03]), ignore_index=1, label_smoothing=0.2)",
    x,
    integers([3, 5], 4),
  ),
  fn(
    (a, b) => ts.crossEntropy(a, b, { reduction: "none" }),
    "x, y: F.cross_entropy(x, y, reduction='none')",
    floats([3, 4]),
    ints([3, -100, 0]),
  ),
  fn((a, b) => ts.crossEntropy(a, b.squeeze()), "x, y: F.cross_entropy(x, y.squeeze())", floats([4]), ints([2])),
  fn(
    (a) => ts.crossEntropy(a, a.flip(0).softmax(), { reduction: "none" }),
    "x: F.cross_entropy(x, x.flip(0).softmax(0), reduction='none')",
    floats([4]),
  ),
  fn(
    (a, b) => ts.crossEntropy(a, b.softmax(1), { weight: ts.tensor([1, 2, 3, 4]), labelSmoothing: 0.1 }),
    "x, y: F.cross_entropy(x, y.softmax(1), torch.arange(1.0, 5), label_smoothing=0.1)",
    x,
    y,
  ),
  fn(
    (a, b) => ts.binaryCrossEntropyWithLogits(a, b.sigmoid().detach(), { weight: 2, posWeight: [1, 2, 3, 4, 0.5] }),
    "x, y: F.binary_cross_entropy_with_logits(x, y.sigmoid().detach(), torch.tensor(2.0), pos_weight=torch.tensor([1, 2, 3, 4, 0.5]))",
    x,
    y,
  ),
  layer(() => new ts.Linear(5, 3), "Linear(5, 3)", [4, 5]),
  layer(() => new ts.Linear(5, 1, { bias: false }), "Linear(5, 1, bias=False)", [2, 3, 5]),
  layer(() => new ts.Conv2d(1, 16, 5, { padding: 2 }), "Conv2d(1, 16, 5, padding=2)", [16, 1, 8, 8]),
  layer(() => new ts.Conv2d(16, 32, 3, { padding: 1 }), "Conv2d(16, 32, 3, padding=1)", [16, 16, 4, 5]),
  layer(
    () => new ts.Conv2d(32, 32, [3, 2], { stride: 2, dilation: [1, 2] }),
    "Conv2d(32, 32, (3, 2), 2, 0, (1, 2))",
    [16, 32, 6, 7],
  ),
  layer(
    () => new ts.Conv2d(3, 4, 3, { stride: [2, 3], padding: [3, 1] }),
    "Conv2d(3, 4, 3, (2, 3), (3, 1))",
    [2, 3, 8, 9],
  ),
  layer(() => new ts.Conv2d(4, 6, 3, { stride: 2, groups: 2 }), "Conv2d(4, 6, 3, 2, groups=2)", [3, 4, 8, 7]),
  layer(() => new ts.Conv1d(3, 4, 3, { stride: 2, padding: 1 }), "Conv1d(3, 4, 3, 2, 1)", [2, 3, 10]),
  layer(() => new ts.MaxPool2d([2, 3]), "MaxPool2d((2, 3))", [2, 3, 7, 8]),
  layer(() => new ts.MaxPool2d(2), "MaxPool2d(2)", [], {
    name: "MaxPool2d(2) with ties",
    inputs: [coarse([2, 3, 6, 6])],
  }),
  layer(() => new ts.MaxPool2d(3, { stride: 2, padding: 1 }), "MaxPool2d(3, 2, 1)", [], {
    inputs: [coarse([2, 3, 7, 6])],
  }),
  layer(() => new ts.Sequential(new ts.ReLU(), new ts.MaxPool2d(2)), "Sequential(nn.ReLU(), nn.MaxPool2d(2))", [], {
    inputs: [coarse([2, 3, 6, 6])],
  }),
  layer(() => new ts.AvgPool2d(2), "AvgPool2d(2)", [2, 3, 5, 6]),
  layer(() => new ts.AvgPool2d(3, { stride: 2, padding: 1 }), "AvgPool2d(3, 2, 1)", [2, 3, 7, 6]),
  layer(() => new ts.BatchNorm(3), "BatchNorm2d(3)", [4, 3, 5, 5]),
  layer(() => new ts.BatchNorm(3, { affine: false, eps: 0.1 }), "BatchNorm1d(3, 0.1, affine=False)", [6, 3]),
  layer(() => new ts.SyncBatchNorm(3), "BatchNorm1d(3)", [4, 3, 5], { name: "SyncBatchNorm on one rank" }),
  layer(() => new ts.BatchNorm(3), "BatchNorm2d(3)", [4, 3, 2, 2], { name: "BatchNorm in eval mode", training: false }),
  layer(() => new ts.BatchNorm(3, { trackRunningStats: false }), "BatchNorm1d(3, track_running_stats=False)", [4, 3], {
    training: false,
  }),
  layer(() => new ts.LayerNorm([4, 5]), "LayerNorm((4, 5))", [3, 4, 5]),
  layer(() => new ts.Dropout(0.5), "Dropout(0.5)", [3, 4], { training: false }),
  layer(() => new ts.Embedding(5, 3), "Embedding(5, 3)", [], { inputs: [integers([4, 6], 5)] }),
  layer(attention, ATTENTION, [3, 5, 8], {
    name: "causal self-attention",
    run: (m, q) => m.forward(q, { causal: true }),
    forward: "lambda q: m(q, q, q, attn_mask=torch.ones(5, 5).triu(1).bool())[0]",
  }),
  layer(attention, ATTENTION, [], {
    name: "cross-attention with a mask",
    inputs: [floats([2, 3, 8]), floats([2, 4, 8]), floats([3, 4])],
    run: (m, q, key, mask) => m.forward(q, { key, mask }),
    forward: "lambda q, k, mask: m(q, k, k, attn_mask=mask)[0]",
  }),
  ...[ts.ReLU, ts.LeakyReLU, ts.GELU, ts.SiLU, ts.Sigmoid, ts.Tanh, ts.Flatten].map((Kind) =>
    layer(() => new Kind(), `${Kind.name}()`, [], {
      inputs: [{ shape: [2, 2, 2], data: Float32Array.of(-200, -3, -0.5, 0, 1e-3, 0.7, 4, 200) }],
    }),
  ),

  fn(ts.crossEntropy, "x, y: F.cross_entropy(x, y)", floats([6, 4]), integers([6], 4)),
  fn(
    (a, b) => ts.crossEntropy(a.mul(100), b, { ignoreIndex: 1, labelSmoothing: 0.1 }),
    "x, y: F.cross_entropy(x * 100, y, ignore_index=1, label_smoothing=0.1)",
    x,
    integers([3, 5], 4),
  ),
  fn(ts.mseLoss, "x, y: F.mse_loss(x, y)", x, y),
  fn(
    (a, b) => ts.l1Loss(a, b, { reduction: "sum" }),
    "x, y: F.l1_loss(x, y, reduction='sum')",
    coarse([9]),
    floats([9]),
  ),
  fn(
    (a, b) => ts.binaryCrossEntropyWithLogits(a.mul(90), b.sigmoid(), { reduction: "none" }),
    "x, y: F.binary_cross_entropy_with_logits(x * 90, y.sigmoid(), reduction='none')",
    coarse([9]),
    floats([9]),
  ),

  fn((a, b) => a.sub(b).div(b.abs().add(1)).add(a), "x, y: (x - y) / (y.abs() + 1) + x", x, floats([4, 1])),
  fn(
    (a) => a.pow(3).add(a.exp().sqrt().log()).add(a.sin().mul(a.cos())),
    "x: x**3 + x.exp().sqrt().log() + x.sin() * x.cos()",
    x,
  ),
  fn((a, b) => a.clamp(-0.5, 0.5).maximum(b).mul(a.detach()), "x, y: x.clamp(-0.5, 0.5).maximum(y) * x.detach()", x, y),
  fn((a) => a.softmax(1).add(a.logSoftmax(0)), "x: x.softmax(1) + x.log_softmax(0)", x),
  fn(
    (a) =>
      a
        .max(1)
        .add(a.min([0, 1]))
        .add(a.mean()),
    "x: x.amax(1) + x.amin((0, 1)) + x.mean()",
    x,
  ),
  fn((a, b) => a.matmul(b.transpose(1, 2)), "x, y: x @ y.transpose(1, 2)", x, y),
  fn((a, b) => a.matmul(b), "x, y: x @ y", x, floats([5])),
  fn((a, b) => a.matmul(b), "a, b: a @ b", floats([2, 1, 3, 4]), floats([5, 4, 2])),
  fn(
    (a, b) =>
      ts
        .cat([a, b.narrow(1, 1, 2)], 1)
        .permute([2, 0, 1])
        .flatten(1),
    "x, y: torch.cat([x, y[:, 1:3]], 1).permute(2, 0, 1).flatten(1)",
    x,
    y,
  ),
  fn((a, b) => ts.stack([a, ts.where(a.gt(b), b, 2)], 2), "x, y: torch.stack([x, torch.where(x > y, y, 2)], 2)", x, y),
  fn((a, at) => a.gather(1, at), "x, i: x.gather(1, i)", x, integers([3, 6, 5], 4)),
  fn((a, at) => a.indexSelect(2, at), "x, i: x.index_select(2, i)", x, integers([7], 5)),
  fn((a) => a.maskedFill(a.le(0), 3).sum(2).mul(a.argmax(2)), "x: x.masked_fill(x <= 0, 3).sum(2) * x.argmax(2)", x),
];

/** The module, with every weight and running statistic moved off its neat starting value. */
export async function prepare({ create = () => new ts.Sequential(), training = true }) {
  const module = create().train(training);
  for (const [name, variable] of [...module.namedParameters(), ...module.namedBuffers()]) {
    const { data } = await variable.read();
    const shifts = floats([data.length], name.length).data;
    if (variable.dtype === "float32") variable.write(data.map((value, at) => value + 0.1 * shifts[at]));
  }
  return module;
}

/**
 * The output, and the gradient for each input and parameter of a sum in which every output has its own weight. With
 * `penalty`, the output is the size of such gradients instead, so that its own are second derivatives.
 */
export async function differentiate(
  { inputs, penalty = false, run = (m, input) => m.forward(input) },
  module,
  device = "cpu",
) {
  let names = [];
  const results = await ts.compile(
    (...tensors) => {
      const named = [...tensors.map((tensor, at) => [`input ${at}`, tensor]), ...module.namedParameters()];
      const sources = named.filter(([, tensor]) => tensor.dtype === "float32");
      names = ["output", ...sources.map(([name]) => name)];
      const output = run(module, ...tensors);
      const weights = ts.tensor(
        Array.from({ length: output.size }, (_, at) => Math.sin(at + 1)),
        output.shape,
      );
      const wanted = sources.map(([, tensor]) => tensor);
      if (!penalty) return [output, ...ts.grad(output, wanted, weights)];
      const slopes = ts.grad(output.square().mul(weights).sum(), wanted);
      const size = ts.stack(slopes.map((slope) => slope.square().sum())).sum();
      return [size, ...ts.grad(size, wanted)];
    },
    { device },
  )(...inputs);
  return Object.fromEntries(results.map((result, at) => [names[at], result]));
}
