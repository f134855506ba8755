// Each case is an expression of x, y and z, with PyTorch's spelling beside it where that differs by more than case.
import { expect } from "vitest";
import * as ts from "../../../../src/train/index.js";
import { floats, integers } from "../arrays.js";

export const of = (values, shape = [values.length], type = Float32Array) => ({ data: type.from(values), shape });
export const ints = (values, shape = undefined) => of(values, shape, Int32Array);

const positive = (shape, seed = 0) => ({ shape, data: floats(shape, seed).data.map((value) => Math.abs(value) + 0.5) });
const MAGNITUDES = [1e-30, 1e-7, 1e-3, 0.4, 0.5, 1, 1.5, 2.5, 18, 80, 104, 1e10, Infinity];
const EXTREMES = of([NaN, 0, ...MAGNITUDES, ...MAGNITUDES.map((value) => -value)]);
const FEW = [NaN, -Infinity, -2, -0.5, 0, 0.1, 1, 2, 3, Infinity];
const PAIRS = [of(FEW.flatMap((value) => FEW.map(() => value))), of(FEW.flatMap(() => FEW))];
const ROWS = of(
  [
    [1, 3, 3, 2],
    [1, NaN, 2, NaN],
    [NaN, 5, 1, 0],
    [1, 0, 5, NaN],
    [0, 0, 0, 0],
    [Infinity, 1, -Infinity, 2],
    Array(4).fill(-Infinity),
  ].flat(),
  [7, 4],
);
const [BLOCK, EMPTY] = [floats([2, 3, 4]), floats([2, 0, 3])];

function group(kind, inputs, expressions, options = {}) {
  return expressions.map((expression) => {
    const [js, torch = js] = [expression].flat();
    const python = torch.replace(/\.[a-z]\w*/g, (name) => name.replace(/[A-Z]/g, "_$&").toLowerCase());
    return { name: `${js} of ${kind}`, js, python: python.replace(/\btrue\b/g, "True"), inputs, ...options };
  });
}

const UNARY = [
  ..."neg abs sign square sqrt rsqrt reciprocal exp expm1 log log1p sin cos erf sigmoid relu floor ceil round"
    .split(" ")
    .map((name) => `x.${name}()`),
  ...[0, 1, 2, 3, 0.5, -0.5, -1, -2, 1.5, 4].map((exponent) => `x.pow(${exponent})`),
  "x.clamp(0.5)",
  "x.clamp(-1, 1)",
  "x.clamp(1, -1)",
  ["x.clamp(null, 1)", "x.clamp(None, 1)"],
  ["x.clamp({ max: 1 })", "x.clamp(max=1)"],
  ["x.isNaN()", "x.isnan()"],
  ["x.isFinite()", "x.isfinite()"],
  "x.bool()",
  ["x.silu()", "F.silu(x)"],
  "x.relu().sqrt()",
  "x.relu().log()",
  "x.relu().pow(0.3)",
  "x.relu().mul(2).rsqrt()",
];
const BINARY = [
  ..."add sub mul div pow maximum minimum eq ne lt le gt ge logicalAnd logicalOr logicalXor"
    .split(" ")
    .map((name) => `x.${name}(y)`),
  ["x.sub(y, { alpha: 2 })", "x.sub(y, alpha=2)"],
  "x.clamp(y)",
  "x.clamp(y, y.neg())",
  "x.maskedFill(y.gt(0), 7)",
  ["where(x.gt(y), x, y)", "torch.where(x.gt(y), x, y)"],
];
const DIVISIONS = [
  "x.remainder(y)",
  ["x.div(y, { roundingMode: 'floor' })", "x.div(y, rounding_mode='floor')"],
  ["x.div(y, { roundingMode: 'trunc' })", "x.div(y, rounding_mode='trunc')"],
];
const TOTALS = [
  "x.sum()",
  "x.sum(1)",
  "x.mean(-1, true)",
  "x.mean(1)",
  "x.var(1)",
  ["x.var(1, { correction: 0, keepDims: true })", "x.var(1, correction=0, keepdim=True)"],
  ["x.logSumExp(1)", "x.logsumexp(1)"],
  "x.cumsum(1)",
  "x.softmax(1)",
  "x.logSoftmax(1)",
  "x.softmax(0)",
  "x.logSoftmax(0)",
  "x.gt(0).any(1)",
  "x.gt(0).all(1)",
  "x.gt(0).sum(0)",
];
const CHOICES = [
  "x.max()",
  "x.min()",
  ["x.max(1)", "x.amax(1)"],
  ["x.min(0, true)", "x.amin(0, True)"],
  "x.argmax()",
  "x.argmax(1)",
  "x.argmin(1, true)",
  "x.argmin(0)",
];
const LAYOUTS = [
  "x.flatten(0, 1)",
  "x.flatten(-2)",
  "x.reshape(3, -1)",
  "x.permute(2, 0, -2)",
  "x.transpose(0, 2).reshape([2, -1])",
  "x.unsqueeze(-1).squeeze()",
  "x.squeeze(0)",
  "x.unsqueeze(1).expand([2, -1, 5, -1, -1])",
  "x.repeat(2, 1, 2, 3)",
  "x.repeatInterleave(2, 1)",
  "x.flip([0, 2])",
  "x.narrow(2, -3, 2)",
  "x.narrow(0, 1, 0)",
  "x.select(2, -1)",
  "x.split(2, 2)",
  "x.split([1, 0, 1])",
  "x.chunk(3, 2)",
  "x.chunk(2, 2)[1]",
  "x.unbind(2)",
  "x.tril()",
  "x.triu(1)",
  "x.gt(0).tril(-1)",
  ["cat([x, x.gt(0), x.exp()], 1)", "torch.cat([x, x.gt(0), x.exp()], 1)"],
  ["stack([x, x.exp()], -1)", "torch.stack([x, x.exp()], -1)"],
];

const product = (equation, ...shapes) => {
  const call = `einsum('${equation}', ${["x", "y", "z"].slice(0, shapes.length).join(", ")})`;
  return group("numbers", shapes.map(floats), [[call, `torch.${call}`]]).map((each) => ({
    ...each,
    python: `torch.${call}`,
  }));
};
const matmul = (...shapes) => group(`[${shapes.join("] and [")}]`, shapes.map(floats), ["x.matmul(y)"]);

/** An `edge` case is held to a relative tolerance in every element, and is differentiated only once. */
export const cases = [
  ...group("numbers", [positive([2, 3])], [...UNARY, "x.tanh()"]),
  ...group("extremes", [EXTREMES], UNARY, { edge: true }),
  // Its slope is 1 - y², in which the last digit of y decides.
  ...group("extremes", [EXTREMES], ["x.detach().tanh()"], { edge: true }),
  ...group("numbers that broadcast", [positive([2, 1, 3]), positive([4, 1], 1)], [...BINARY, ...DIVISIONS]),
  ...group("extremes", PAIRS, BINARY, { edge: true }),
  ...group("signed numbers", [of([1, -1, 7, -7, 6, 0]), of([0.1, 0.3, -2, -2, 3, 5])], DIVISIONS),
  ...group(
    "integers",
    [ints([7, -7, 7, -7, 6, 2 ** 24 + 1]), ints([2, 2, -2, -2, 3, 1])],
    [
      ...DIVISIONS,
      "x.add(y)",
      "x.div(y)",
      "x.mul(0.5)",
      "x.abs().int()",
      ["where(y.gt(0), x, -1).int()", "torch.where(y.gt(0), x, -1)"],
      "x.sign()",
      "x.clamp(0)",
      "x.sum()",
      "x.max()",
      "x.argmin()",
      "x.cumsum(0)",
      "x.matmul(y)",
      "x.maskedFill(y.lt(0), 9)",
      ["x.topK(4)[0]", "x.topk(4)[0]"],
    ],
  ),
  ...group(
    "numbers",
    [BLOCK],
    [
      ...TOTALS,
      ...CHOICES,
      ...LAYOUTS,
      "x.sum([0, 2])",
      "x.std([0, -1])",
      ["x.var(1, false, true)", "x.var(1, False, True)"],
      ["x.std(1, { unbiased: false })", "x.std(1, unbiased=False)"],
      "x.max(x.flip(0))",
      "x.min(x.mean())",
      ["x.topK(2, 0, true, true)", "x.topk(2, 0, True, True)"],
      ["ts.zeros(2, 3).add(ts.ones(3))", "torch.zeros(2, 3).add(torch.ones(3))"],
      "x.norm()",
      ...[1, 3, 0.5, 0, -2].map((p) => `x.norm(${p}, 1)`),
      ["x.norm(-Infinity, 1)", "x.norm(-torch.inf, 1)"],
      ["x.topK(2)", "x.topk(2)"],
      ["x.topK(2, 1, { largest: false })", "x.topk(2, 1, False)"],
    ],
  ),
  ...group(
    "ties, NaNs and infinities",
    [ROWS],
    [
      ...TOTALS,
      ...CHOICES,
      "x.narrow(0, 4, 1).std(1)",
      "x.narrow(0, 4, 1).norm()",
      "x.narrow(0, 4, 1).norm(3)",
      "x.tril()",
      ["x.detach().topK(3)[0]", "x.detach().topk(3)[0]"],
    ],
    { edge: true },
  ),
  ...group("nothing", [EMPTY], [...TOTALS, ...LAYOUTS, "x.exp().add(x)", ["x.max(2)", "x.amax(2)"], "x.argmax(2)"], {
    edge: true,
  }),
  ...group(
    "one number",
    [of([2], [])],
    [
      "x.sum()",
      "x.sum(0)",
      "x.var()",
      "x.max()",
      "x.argmax()",
      "x.flatten()",
      "x.cumsum(0)",
      "x.softmax(0)",
      "x.transpose(0, -1)",
      ["x.topK(1)", "x.topk(1)"],
    ],
    { edge: true },
  ),
  ...group(
    "one number and its index",
    [of([2], []), ints([0])],
    [
      "x.gather(0, y.repeat(3))",
      "x.gather(-1, y.squeeze())",
      "x.repeat(3).gather(0, y.squeeze())",
      "x.indexSelect(0, y)",
      "x.indexAdd(0, y, x.square())",
      "x.scatterAdd(0, y.squeeze(), x.square())",
    ],
  ),
  ...group(
    "huge and tiny numbers",
    [of([1e20, -2e20, 3e19, 1e19, -1.5e19, 1.2e19, 1e-30, 2e-30, 5e-30, 1e-15, 2e-15, 5e-15], [4, 3])],
    ["x.var(1)", "x.std(1)"],
    { edge: true },
  ),
  ...group("equal numbers", [of(Array(14).fill(1000.1), [2, 7])], ["x.detach().var(1)", "x.std(1)"], { edge: true }),
  ...group(
    "numbers",
    [BLOCK, integers([5], 3), floats([2, 5, 4])],
    [
      "x.indexSelect(1, y)",
      "x.indexSelect(-1, y.add(1))",
      "x.gt(0).indexSelect(1, y)",
      "x.indexSelect(1, y.sub(2).abs())",
      ["x.indexSelect(1, where(y.gt(1), 0, y))", "x.index_select(1, torch.where(y.gt(1), 0, y))"],
      "x.indexAdd(1, y, z)",
      ["oneHot(y, 4)", "F.one_hot(y, 4)"],
    ],
  ),
  ...group(
    "numbers",
    [BLOCK, integers([1, 5, 3], 3), floats([2, 5, 4])],
    ["x.gather(1, y)", "x.scatterAdd(1, y, z.narrow(0, 0, 1).narrow(2, 0, 3))"],
  ),
  ...group(
    "nothing else",
    [BLOCK],
    [
      ["arange(2, 11, 3)", "torch.arange(2, 11, 3)"],
      ["arange(1, 0, -0.25)", "torch.arange(1, 0, -0.25)"],
      ["tensor([[1.5, 2], [3, 4]])", "torch.tensor([[1.5, 2], [3, 4]])"],
      ["tensor([true])", "torch.tensor([True])"],
    ],
  ),
  ...[
    [[3], [3]],
    [[3], [2, 3, 4]],
    [[2, 3], [3]],
    [
      [2, 5, 3],
      [3, 4],
    ],
    [
      [2, 3],
      [4, 3, 5],
    ],
    [
      [2, 1, 2, 3],
      [4, 3, 2],
    ],
    [
      [2, 1],
      [1, 3],
    ],
    [
      [2, 0],
      [0, 3],
    ],
  ].flatMap((shapes) => matmul(...shapes)),
  ...product("bhqd,bhkd->bhqk", [2, 2, 3, 4], [2, 2, 5, 4]),
  ...product("...ij, ...jk", [2, 1, 3, 4], [3, 4, 2]),
  ...product("ii", [3, 3]),
  ...product("iji->ji", [3, 2, 3]),
  ...product("i,j->ji", [2], [3]),
  ...product("bn,anm,bm->ba", [2, 3], [4, 3, 5], [2, 5]),
  ...product("ijk,jl->l", [2, 3, 4], [1, 2]),
  ...product("kA", [2, 3]),
];

/** Gives a case's outputs, the gradients of their weighted sum and, unless it is an edge, those of the gradients' squares. */
export function evaluate({ js, inputs, edge }, device = "cpu") {
  const fn = new Function(
    "ts",
    "x",
    "y",
    "z",
    `const { arange, cat, einsum, oneHot, stack, tensor, where } = ts; return ${js};`,
  );
  const total = (parts) => parts.reduce((sum, part) => sum.add(part.sum()), ts.full([], 0));
  const weights = ({ size, shape }) =>
    ts.tensor(
      Float32Array.from({ length: size }, (_, at) => Math.sin(at + 1)),
      shape,
    );
  const derivatives = (...tensors) => {
    const outputs = [fn(ts, ...tensors)].flat();
    const sources = tensors.filter(({ dtype }) => dtype === "float32");
    // The sine makes the gradient that flows back depend on the inputs, so that linear operations are tested twice too.
    const first = ts.grad(total(outputs.map((output) => (edge ? output : output.sin()).mul(weights(output)))), sources);
    return [...outputs, ...first, ...(edge ? [] : ts.grad(total(first.map((part) => part.square())), sources))];
  };
  return ts.compile(derivatives, { device })(...inputs);
}

export const EVALUATE_IN_PYTORCH = `
sources = [x.requires_grad_() for x in inputs if x.is_floating_point()]
outputs = eval(expression, {"torch": torch, "F": F, **dict(zip("xyz", inputs))})
outputs = list(outputs) if isinstance(outputs, tuple) else [outputs]
def gradients(parts):
    total = sum(part.sum() for part in parts)
    if not (sources and total.requires_grad):
        return [torch.zeros_like(x) for x in sources]
    return list(torch.autograd.grad(total, sources, create_graph=not edge, materialize_grads=True))
weights = lambda y: torch.arange(1, y.numel() + 1).double().sin().float().reshape(y.shape)
first = gradients([(y if edge else y.sin()) * weights(y) for y in outputs])
result = outputs + first + ([] if edge or not first else gradients([part.square() for part in first]))
`;

/** NaNs and infinities must stand in the same places. */
export function expectSame(actual, expected, relative, absolute) {
  const typeOf = ({ data, shape }) => `${data.constructor.name} [${shape}]`;
  expect(actual.map(typeOf)).toEqual(expected.map(typeOf));
  const differences = expected.flatMap(({ data }, result) =>
    Array.from(data).flatMap((wanted, at) => {
      const value = actual[result].data[at];
      const isClose = Number.isFinite(wanted) && Math.abs(value - wanted) <= absolute + relative * Math.abs(wanted);
      return isClose || Object.is(value, wanted) ? [] : `result ${result}, element ${at}: ${value}, not ${wanted}`;
    }),
  );
  expect(differences).toEqual([]);
}
