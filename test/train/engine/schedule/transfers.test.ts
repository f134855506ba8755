import { beforeAll, expect, test } from "vitest";
import { loadRuntime } from "../../../../src/train/engine/run/runtime.js";
import { backward } from "../../../../src/train/engine/tensor/backward.js";
import * as ts from "../../../../src/train/index.js";
import { toBfloat16Array } from "../../../../src/worker/half-precision.js";
import { describeWith, swiftShaderIcd } from "../../../support/peers.js";
import { expectClose, floats } from "../arrays.js";
import { describeBothBackends, programOf } from "../run/backends.js";

const WIDTH = 128;
const SIZE = WIDTH * WIDTH;
const GAP = 3;
const nextTurn = () => new Promise(setImmediate);

/** A chain of layers, each a unit of its own, and one that is never used. Their storages are empty. */
async function sharded(layers, { dtype = "float32", device = "cpu", consume = nextTurn } = {}) {
  // Multiples of 1/64, which bfloat16 holds exactly.
  const valuesOf = (seed) => floats([SIZE], seed).data.map((value) => Math.round(6 * value) / 64);
  const values = Array.from({ length: layers + 1 }, (_, seed) => valuesOf(seed));
  const weights = values.map((data) => new ts.Parameter([WIDTH, WIDTH], data));
  const used = weights.slice(0, layers);
  const loss = (x) => used.reduce((y, weight) => ts.linear(y, weight).tanh(), x).sum();
  const x = floats([2, WIDTH]);
  const expected = await ts.compile((input) => ts.grad(loss(input), used))(x);
  for (const { storage } of weights) storage.release("it is sharded");

  const [events, received] = [[], []];
  const prefetched = weights.map(({ storage }, at) => ({
    name: `fetch ${at}`,
    dtype,
    length: GAP + SIZE,
    members: [{ storage, offset: GAP }],
    async fill(flat) {
      events.push(`fetch ${at}`);
      flat.fill(0x7fc0);
      await nextTurn();
      if (dtype === "float32") flat.set(values[at], GAP);
      else toBfloat16Array(values[at], flat.subarray(GAP));
    },
  }));
  const consumerOf = (view, at) => ({
    name: `consume ${at}`,
    length: SIZE + 2 * GAP,
    members: [{ view, offset: GAP }],
    async consume(flat) {
      events.push(`consume ${at}`);
      await consume(at);
      received[at] = flat.slice();
      flat.fill(Number.NaN);
    },
  });
  const build = (trace, input) => {
    const [sources, output] = [used.map(({ view }) => view), loss(input)];
    const backwardStart = trace.graph.nodes.length;
    const consumed = backward(output.view, ts.full([], 1).view, sources).map(consumerOf).reverse();
    return { milestones: [[output]], prefetched, backwardStart, consumed };
  };
  const check = () => {
    for (const [at, gradient] of expected.entries()) {
      expectClose({ shape: gradient.shape, data: received[at].subarray(GAP, -GAP) }, gradient, `gradient ${at}`, 1e-4);
      expect([...received[at].subarray(0, GAP), ...received[at].subarray(-GAP)]).toEqual(Array(2 * GAP).fill(0));
    }
  };
  return { ...(await programOf([x], build, device)), events, check };
}

describeBothBackends("fetched parameters and consumed gradients", () => {
  test.each(["float32", "bfloat16"])("give the usual gradients from %s, run after run", async (dtype) => {
    const { run, check } = await sharded(3, { dtype });
    for (const _ of [0, 1]) {
      await run();
      check();
    }
  });

  test("start one unit ahead, once in each pass that needs them", async () => {
    const { run, program, events } = await sharded(4);
    await run();
    expect(events).toEqual(program.hostCallNames);
    const numbersOf = (kind) => events.filter((name) => name.startsWith(kind)).map((name) => Number(name.at(-1)));
    expect(numbersOf("fetch")).toEqual([0, 1, 2, 3, 3, 2, 1]);
    expect(numbersOf("consume")).toEqual([3, 2, 1, 0]);
    expect(events.lastIndexOf("fetch 1")).toBeLessThan(events.indexOf("consume 1"));
  });

  test("take the room of a few units, however many there are", async () => {
    // The Node binding adds two copies of a gradient.
    const units = loadRuntime().direct ? 6 : 8;
    expect((await sharded(16)).program.plannedBytes).toBeLessThan(units * 4 * SIZE);
  });

  test("have all settled when a run fails", async () => {
    let running = 0;
    const consume = async (at) => {
      running++;
      await nextTurn();
      running--;
      if (at === 2) throw new Error("rank 1 is gone");
    };
    const { run, events } = await sharded(4, { consume });
    await expect(run()).rejects.toThrow("rank 1 is gone");
    expect([running, events.includes("consume 1")]).toEqual([0, false]);
  });
});

describeWith(["swiftshader"], "on WebGPU", () => {
  beforeAll(() => {
    process.env.VK_ICD_FILENAMES = swiftShaderIcd;
  });

  test("fetched parameters give the usual gradients", async () => {
    const { run, check } = await sharded(2, { device: "webgpu", dtype: "bfloat16" });
    await run();
    check();
  });
});
