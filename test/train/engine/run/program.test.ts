import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { deferred } from "../../../../src/common/deadline.js";
import { dense, viewOf } from "../../../../src/train/engine/graph/view.js";
import { engineAddon } from "../../../../src/train/engine/run/addon.js";
import { arenaBytes } from "../../../../src/train/engine/run/arena.js";
import { recordProfile, span } from "../../../../src/train/engine/run/profile.js";
import { Program } from "../../../../src/train/engine/run/program.js";
import { loadRuntime } from "../../../../src/train/engine/run/runtime.js";
import { activationCheckpoint } from "../../../../src/train/engine/tensor/activation-checkpoint.js";
import { tensorOf } from "../../../../src/train/engine/tensor/tensor.js";
import * as ts from "../../../../src/train/index.js";
import { describeWith } from "../../../support/peers.js";
import { scratchFolder } from "../../../support/scratch.js";
import { floats, integers, weightsOf } from "../arrays.js";
import { describeBothBackends, hideAddon, programOf } from "./backends.js";

/** Large enough for each operator to be a stage of its own. */
const SHAPE = [128, 128];
const BYTES = 4 * 128 * 128;

const same = (a, b) =>
  Buffer.from(a.buffer, a.byteOffset, a.byteLength).equals(Buffer.from(b.buffer, b.byteOffset, b.byteLength));

function pause(trace, x, call, options = {}) {
  const copyAfterCall = async ([input], [output]) => {
    await call();
    output.set(input);
  };
  return tensorOf(trace.onHost([x.view], [x], copyAfterCall, options)[0]);
}

describeBothBackends("a program", () => {
  test("lets the receiver of a milestone change a value that later stages still read", async () => {
    const x = floats(SHAPE);
    const { run, targets } = await programOf([x], (trace, input) => {
      const doubled = input.mul(2);
      return { milestones: [[doubled, doubled], [pause(trace, input, () => {}).add(doubled)]] };
    });
    const reached = [];
    await run((index) => {
      reached.push(index);
      if (index === 0) targets[0][0].fill(Number.NaN);
    });
    expect(reached).toEqual([0, 1]);
    expect(
      same(
        targets[0][1],
        x.data.map((value) => 2 * value),
      ),
    ).toBe(true);
    expect(
      same(
        targets[1][0],
        x.data.map((value) => 3 * value),
      ),
    ).toBe(true);
  });

  test("keeps its activations while another runs in its pause", async () => {
    const x = floats(SHAPE);
    const other = await programOf([x], (_, input) => ({ milestones: [[input.exp().matmul(input.sin()).sum()]] }));
    const { run, targets } = await programOf([x], (trace, input) => ({
      milestones: [[pause(trace, input.neg(), () => other.run()).sub(input)]],
    }));
    await run();
    expect(
      same(
        targets[0][0],
        x.data.map((value) => -2 * value),
      ),
    ).toBe(true);
  });

  test("sees the weights of one step, even if a trainer takes another meanwhile", async () => {
    const model = new ts.Linear(1, 1, { bias: false });
    model.weight.write([5]);
    const optimizer = new ts.SGD(model.parameters(), { lr: 1 });
    const trainer = new ts.DataParallel(model, { optimizer, loss: (x) => model.forward(x).sum() });
    const one = { shape: [1, 1], data: Float32Array.of(1) };
    await trainer.step(one);
    const updating = deferred();
    const { coefficients } = optimizer.rule;
    const spy = vi.spyOn(optimizer.rule, "coefficients").mockImplementation((...settings) => {
      setImmediate(updating.resolve);
      return coefficients(...settings);
    });
    onTestFinished(() => spy.mockRestore());
    const { run, targets } = await programOf([one], (trace, x) => {
      const first = pause(trace, model.forward(x), () => updating.promise, { local: true });
      return { milestones: [[model.forward(first)]] };
    });
    await Promise.all([run(), trainer.step(one)]);
    expect([targets[0][0][0], (await model.weight.read()).data[0]]).toEqual([4 * 4, 3]);
  });

  test("refuses a batch that shrinks or is transferred while it runs", async () => {
    const buffer = new ArrayBuffer(8, { maxByteLength: 8 });
    const { run } = await programOf([{ shape: [2], data: new Float32Array(buffer) }], (_, x) => ({
      milestones: [[x.neg()]],
    }));
    buffer.resize(4);
    await expect(run()).rejects.toThrow("argument 1 was transferred or resized");
    structuredClone(buffer, { transfer: [buffer] });
    await expect(run()).rejects.toThrow("argument 1 was transferred or resized");
  });

  test("changes buffers only when it has succeeded and is committed", async () => {
    const [a, b] = [new ts.ModuleBuffer([1], 1), new ts.ModuleBuffer([1], 2)];
    const values = async () => [(await a.read()).data[0], (await b.read()).data[0]];
    const call = vi.fn().mockRejectedValueOnce(new Error("no peer"));
    const { program, context } = await programOf([floats([1])], (trace, x) => {
      const [oldA, oldB] = [a.detach(), b.detach()];
      a.assign(oldB);
      b.assign(oldA.mul(10));
      return { milestones: [[pause(trace, x, call)]] };
    });
    await expect(program.run(context)).rejects.toThrow("no peer");
    (await program.runDeferred(context)).discard();
    const changes = await program.runDeferred(context);
    expect(await values()).toEqual([1, 2]);
    changes.commit();
    expect(await values()).toEqual([2, 10]);
  });

  test.each([
    ["bfloat16", 1 + 2 ** -7],
    ["float16", 1 + 5 * 2 ** -10],
  ])("rounds to %s, and keeps such a value in two bytes", async (dtype, rounded) => {
    const { program, run, targets } = await programOf([{ shape: [1], data: Float32Array.of(1.005) }], (trace, x) => {
      const { graph } = trace;
      const saved = Array.from({ length: 16 }, (_, at) =>
        graph.cast(dense(graph, x.mul(2 ** at).expand(SHAPE).view), dtype),
      );
      const total = saved.reduce(
        (sum, half) =>
          pause(trace, sum, () => {}).add(
            tensorOf(viewOf(graph.cast(graph.add("barrier", [half], [half]).outputs[0], "float32"))).max(),
          ),
        x.mul(0),
      );
      return { milestones: [[total]] };
    });
    await run();
    expect(targets[0][0][0]).toBeCloseTo(rounded * (2 ** 16 - 1), 1);
    // The saved values take 8, where float32 would take 16. The Node binding adds two copies of one.
    expect(program.plannedBytes).toBeLessThan((loadRuntime().direct ? 10 : 12) * BYTES);
  });

  test("is shown in a profile, beside other work", async () => {
    const path = join(scratchFolder(), "profile.json");
    const { run } = await programOf([floats(SHAPE)], (_, x) => ({ milestones: [[x.exp()]] }));
    const body = () => Promise.all(["first", "second"].map((name) => span(name, "collectives", () => run())));
    await recordProfile(path, body, { rank: 3 });
    const spans = JSON.parse(readFileSync(path, "utf8")).traceEvents.filter(({ ph }) => ph === "X");
    const [first, second, operator] = ["first", "second", "Exp"].map((name) =>
      spans.find((each) => each.name === name),
    );
    expect(operator).toMatchObject({ cat: "operators", pid: 3 });
    expect(operator.ts).toBeGreaterThanOrEqual(first.ts);
    expect(operator.ts + operator.dur).toBeLessThanOrEqual(Math.max(first.ts + first.dur, second.ts + second.dur));
    expect(new Set([first.tid, second.tid, operator.tid]).size).toBe(3);
  });
});

test("a cached program holds no array for its results", async () => {
  const compiled = vi.spyOn(Program, "compile");
  onTestFinished(() => compiled.mockRestore());
  const model = new ts.Linear(1, 5000);
  const loss = (x) => [model.forward(x).sum(), model.forward(x)];
  const trainer = new ts.DataParallel(model, { optimizer: new ts.SGD(model.parameters(), { lr: 0 }), loss });
  const { outputs } = await trainer.step(floats([3, 1]));
  expect(await ts.compile((x) => model.forward(x))(floats([3, 1]))).toEqual(outputs[0]);
  const results = compiled.mock.calls.flatMap(([, lists]) => lists.flat()).filter(({ view }) => view.shape[0] === 3);
  expect(results.map(({ target }) => ArrayBuffer.isView(target))).toEqual([false, false]);
});

describeWith(["compiler"], "with the addon", () => {
  const unary = "Abs Erf Exp Log Neg Reciprocal Relu Sigmoid Sqrt Tanh Softmax".split(" ");
  const binary = "Add Div Max Min Mul Sub".split(" ");
  const column = (graph, x) => graph.op("ReduceMax", [x, graph.integers([1])], [128, 1]);
  const rowNumbers = (graph, shape) =>
    graph.constant(
      Array.from({ length: shape[0] * shape[1] }, (_, at) => at ** 2 % 128),
      shape,
      "int64",
    );
  test.each([
    ...unary.map((op) => [op, (graph, own) => graph.op(op, [own], SHAPE)]),
    ["Softmax over rows", (graph, own) => graph.op("Softmax", [own], SHAPE, { axis: 0 })],
    ...binary.flatMap((op) => [
      [`${op} from the left`, (graph, own, x) => graph.op(op, [own, x], SHAPE)],
      [`${op} from the right of a column`, (graph, own, x) => graph.op(op, [column(graph, x), own], SHAPE)],
    ]),
    ["Gemm", (graph, own, x) => graph.op("Gemm", [x, x, own], SHAPE, { beta: { float: 0.5 } })],
    [
      "ScatterND",
      (graph, own, x) => graph.op("ScatterND", [own, rowNumbers(graph, [128, 1]), x], SHAPE, { reduction: "add" }),
    ],
    [
      "ScatterElements",
      (graph, own, x) => graph.op("ScatterElements", [own, rowNumbers(graph, SHAPE), x], SHAPE, { reduction: "add" }),
    ],
  ])("%s gives the same bits when it writes over its input", async (_, operator) => {
    const compute = async (keepsInput) => {
      const { program, run, targets } = await programOf([floats(SHAPE)], ({ graph }, x) => {
        const own = graph.op("Cos", [x.view.base], SHAPE);
        const result = tensorOf(viewOf(operator(graph, own, x.view.base)));
        return { milestones: [keepsInput ? [result, tensorOf(viewOf(own))] : [result]] };
      });
      await run();
      return { bytes: program.plannedBytes, result: targets[0][0] };
    };
    const [inPlace, apart] = [await compute(false), await compute(true)];
    expect(inPlace.bytes).toBeLessThan(2 * BYTES);
    expect(same(inPlace.result, apart.result)).toBe(true);
  });

  test("training gives the same bits as without it", async () => {
    const train = async () => {
      ts.manualSeed(0);
      const model = new ts.Sequential(
        new ts.Conv2d(16, 32, 3, { padding: 1 }),
        new ts.BatchNorm(32),
        new ts.GELU(),
        (x) => x.flatten(2).transpose(1, 2),
        new ts.MultiheadAttention(32, 2, { dropout: 0.1 }),
        new ts.LayerNorm(32),
        new ts.Flatten(),
        new ts.Linear(64 * 32, 10),
      );
      const loss = (x, y) => ts.crossEntropy(model.forward(x), y);
      const trainer = new ts.DataParallel(model, { optimizer: new ts.AdamW(model.parameters()), loss });
      for (const seed of [0, 1]) await trainer.step(floats([8, 16, 8, 8], seed), integers([8], 10, seed));
      return Object.values(await weightsOf(model));
    };
    const direct = await train();
    onTestFinished(hideAddon());
    expect((await train()).map(({ data }, at) => same(data, direct[at].data))).not.toContain(false);
  });

  test("recomputed activations take no room until the backward pass needs them", async () => {
    const bytesWith = async (call) => {
      const { program } = await programOf([floats(SHAPE)], (_, x) => {
        let y = x;
        for (let block = 0; block < 8; block++) y = call((z) => z.sin().sin().sin().sin().sin().sin().sin().sin(), y);
        return { milestones: [ts.grad(y.sum(), [x])] };
      });
      return program.plannedBytes / BYTES;
    };
    expect(await bytesWith((fn, y) => fn(y))).toBeGreaterThanOrEqual(64);
    expect(await bytesWith(activationCheckpoint)).toBeLessThanOrEqual(18);
  });

  test("programs share one arena, and repeated stages one session", async () => {
    const opened = vi.spyOn(engineAddon(), "openSession");
    onTestFinished(() => opened.mockRestore());
    const deep = ts.compile((x) =>
      Array.from({ length: 20 })
        .reduce((y) => y.cos().add(x), x)
        .sum(),
    );
    await deep(floats([2 ** 20 + 5]));
    expect(opened.mock.calls.length).toBeLessThan(6);
    const before = arenaBytes();
    for (const extra of [4, 3, 2, 1]) await deep(floats([2 ** 16 + extra]));
    expect(arenaBytes()).toBe(before);
  });

  test("an operator's failure rejects the run, on either thread, and the next run works", async () => {
    const { run, context, targets } = await programOf([{ shape: [1], data: Float32Array.of(9) }], ({ graph }, x) => {
      const table = graph.constant([5, 6], [2], "float32");
      return { milestones: [[tensorOf(viewOf(graph.op("Gather", [table, graph.cast(x.view.base, "int32")], [1])))]] };
    });
    // The first run goes to the other thread, and those after a quick one stay on this.
    for (let round = 0; round < 4; round++) {
      context.batch[0][0] = 9;
      await expect(run()).rejects.toThrow("out of data bounds");
      context.batch[0][0] = 1;
      await run();
      expect(targets[0][0][0]).toBe(6);
    }
  });

  test("an array that has been transferred is an error, not a crash", async () => {
    const { run, targets } = await programOf([floats(SHAPE)], (_, x) => ({ milestones: [[x.matmul(x)]] }));
    structuredClone(targets[0][0], { transfer: [targets[0][0].buffer] });
    await expect(run()).rejects.toThrow("was its buffer transferred?");
  });
});
