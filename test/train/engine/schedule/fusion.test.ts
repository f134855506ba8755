import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { viewOf } from "../../../../src/train/engine/graph/view.js";
import { engineAddon } from "../../../../src/train/engine/run/addon.js";
import { FUSED_OPERATIONS } from "../../../../src/train/engine/schedule/fusion.js";
import { tensorOf } from "../../../../src/train/engine/tensor/tensor.js";
import * as ts from "../../../../src/train/index.js";
import { describeWith } from "../../../support/peers.js";
import { floats } from "../arrays.js";
import { hideAddon, programOf } from "../run/backends.js";

const EDGES = [0, 1, 1 + 2 ** -8, 1 + 3 * 2 ** -8, 3, 0.1, 1e-40, 1e-20, 3.4e38, Infinity, NaN].flatMap((x) => [x, -x]);
const VALUES = {
  float32: [...EDGES, ...floats([31]).data],
  int32: [0, 1, -1, 2 ** 31 - 1, -(2 ** 31), ...floats([48]).data.map((x) => x * 2 ** 29)],
  bool: Array.from({ length: 53 }, (_, at) => Number(at % 3 === 0)),
};

/** What `compute` gives with the addon and without, and the kernels that were fused for it. */
async function bothWays(compute) {
  const opened = vi.spyOn(engineAddon(), "openFused");
  onTestFinished(() => opened.mockRestore());
  const fused = await compute();
  const kernels = opened.mock.calls.splice(0).map(([kernel]) => kernel);
  const restore = hideAddon();
  return { fused, kernels, plain: await compute().finally(restore) };
}

/** NaNs count as equal, and the two zeros do not. */
const firstDifference = (a, b) => a.findIndex((value, at) => !Object.is(value, b[at]));

describeWith(["compiler"], "a fused kernel", () => {
  test.each([...FUSED_OPERATIONS, "Greater_float32", "GreaterOrEqual_int32"])(
    "%s gives ONNX Runtime's bits",
    async (name) => {
      const [op, type, toType] = name.split("_");
      const shape = [53, 53];
      const build = ({ graph }) => {
        const operand = (dtype, axes) => graph.constant(VALUES[dtype], axes, dtype);
        const table = (dtype) =>
          graph.constant(
            VALUES[dtype].flatMap(() => VALUES[dtype]),
            shape,
            dtype,
          );
        const half = () => graph.cast(table("float32"), "bfloat16");
        const apply = (inputs, dtype) => graph.op(op, inputs, shape, {}, dtype);
        let result = table(type === "bfloat16" ? toType : type);
        if (op === "Cast") result = graph.cast(name.includes("bfloat16") ? half() : table(type), "float32");
        else if (op === "Where")
          result = apply([operand("bool", [53, 1]), table(toType), graph.op("Neg", [table(toType)], shape)], toType);
        else if (/Neg|Abs|Sqrt|Relu|Not/.test(op)) result = apply([table(type)], type);
        else result = apply([operand(type, [53, 1]), table(type)], /Equal|Less|Greater/.test(op) ? "bool" : type);
        return { milestones: [[tensorOf(viewOf(result))]] };
      };
      const { fused, plain, kernels } = await bothWays(async () => {
        const { run, targets } = await programOf([], build);
        await run();
        return targets[0][0];
      });
      expect(kernels[0].instructions.map(({ operation }) => operation)).toContain(name.replace("Greater", "Less"));
      const at = firstDifference(fused, plain);
      expect(at < 0 ? "the same" : { at, fused: fused[at], plain: plain[at] }).toBe("the same");
    },
  );

  test("does a chain with broadcasts, slices and masks in one pass, and keeps only its result", async () => {
    const chain = (x, row) => ts.where(x.narrow(1, 3, 500).gt(row), x.narrow(1, 0, 500).mul(row).add(2), 1).relu();
    const { fused, plain, kernels } = await bothWays(() => ts.compile(chain)(floats([301, 503]), floats([500])));
    expect([kernels.length, firstDifference(fused.data, plain.data)]).toEqual([1, -1]);
  });

  const shape = [3, 40, 40, 9];
  const operations = [
    (a, b) => a.add(b),
    (a, b) => a.sub(b).mul(0.5),
    (a, b) => ts.where(a.lt(b), b, a.neg()),
    (a, b) => a.mul(b.gt(0)),
    (a, b) => a.div(b.abs().mean([0, 2, 3], true).add(1)),
    (a, b) => a.add(b.narrow(1, 7, 1)),
    (a, b) =>
      a
        .reshape([120, 360])
        .mul(b.reshape([120, 360]).narrow(0, 5, 1))
        .reshape(shape)
        .tanh(),
    (a) => a.transpose(1, 2).reshape([-1]).neg().reshape(shape),
    (a) => a.relu(),
    (a) => a.reshape([360, 120]).softmax().reshape(shape),
    (a, b) =>
      a
        .reshape([4800, 9])
        .matmul(b.reshape([4800, 9]).narrow(0, 2, 9))
        .div(9)
        .reshape(shape),
  ];

  test("and the memory plan give the same values and gradients in random programs", async () => {
    const step = fc.tuple(fc.nat(operations.length - 1), fc.nat(3), fc.nat(20));
    const holds = async (steps, picks) => {
      const fn = (x) => {
        const made = [x];
        const back = (distance) => made.at(-1 - (distance % made.length));
        for (const [operation, left, right] of steps) made.push(operations[operation](back(left), back(right)));
        return [...picks.map(back), ...ts.grad(back(0).square().sum(), [x])];
      };
      const { fused, plain } = await bothWays(() => ts.compile(fn)(floats(shape)));
      return fused.every(({ data }, at) => firstDifference(data, plain[at].data) < 0);
    };
    const programs = [
      fc.array(step, { minLength: 4, maxLength: 20, size: "max" }),
      fc.array(fc.nat(20), { maxLength: 3 }),
    ];
    await fc.assert(fc.asyncProperty(...programs, holds), { seed: 3, numRuns: 40, endOnFailure: true });
  });

  test("is refused if it would reach outside its arrays", () => {
    const ports = ["in", "out"].map((name) => ({ name, elementType: 1, shape: [8], bytes: 32 }));
    const load = { operation: "Load", to: 1, from: [0], width: 4, offset: 0, sizes: [8], strides: [1] };
    const open = (change) => () =>
      engineAddon().openFused(
        { length: 8, registerCount: 0, setupCount: 0, instructions: [{ ...load, ...change }] },
        ports,
        1,
      );
    expect(open({})).not.toThrow();
    for (const change of [{ offset: 1 }, { to: 2 }, { sizes: [9] }, { operation: "Exp" }])
      expect(open(change)).toThrow("outside");
  });
});
