import { expect, onTestFinished, test, vi } from "vitest";
import * as ts from "../../../../src/train/index.js";
import { describeWith, swiftShaderIcd } from "../../../support/peers.js";
import { onEach, openGroups } from "../../../support/ranks.js";
import { floats } from "../arrays.js";

const mean = (values, term) => values.reduce((sum, value, at) => sum + term(value, at), 0) / values.length;

// The first is drawn on the host, and the last is a prime.
test.each([[[64, 64]], [[512, 512]], [[10_007]]])("numbers of shape %j have their distributions", async (shape) => {
  const draw = ts.compile(() => [ts.rand(shape), ts.randn(shape), ts.randn(shape), ts.bernoulli(shape, 0.1)]);
  const [uniform, normal, other, flags] = (await draw()).map(({ data }) => data);
  const { length } = uniform;
  const expectMean = (values, term, wanted, deviation) =>
    expect(Math.abs(mean(values, term) - wanted)).toBeLessThan((4.5 * deviation) / Math.sqrt(length));

  expect(uniform.every((value) => value >= 0 && value < 1)).toBe(true);
  for (const limit of [0.1, 0.5, 0.9]) expectMean(uniform, (value) => value < limit, limit, 0.5);
  expectMean(flags, Number, 0.1, 0.3);
  for (const [power, moment, deviation] of [
    [1, 0, 1],
    [2, 1, 1.5],
    [4, 3, 10],
  ])
    expectMean(normal, (value) => value ** power, moment, deviation);
  expectMean(normal, (value, at) => value * other[at], 0, 1);
  const next = (at, step) => uniform[(at + step) % length] - 0.5;
  for (const step of [1, shape.at(-1) + 1]) expectMean(uniform, (_, at) => next(at, 0) * next(at, step), 0, 1 / 12);
  // The corners of a rectangle, in which a table of products could show its structure.
  expectMean(uniform, (_, at) => next(at, 0) * next(at, 1) * next(at, 512) * next(at, 513), 0, 1 / 144);
});

test("probabilities of 0 and 1 are certain", async () => {
  const counts = await ts.compile(() => [0, 1].map((probability) => ts.bernoulli([5000], probability).sum()))();
  expect(counts.map(({ data }) => data[0])).toEqual([0, 5000]);
});

function noisyTrainer(options) {
  const model = new ts.Linear(2, 1);
  const loss = (x) => [model.forward(x).mean(), ts.rand([100, 50])];
  const trainer = new ts.DataParallel(model, { optimizer: new ts.SGD(model.parameters()), loss, ...options });
  return Object.assign(trainer, { draw: async () => String((await trainer.step(floats([1, 2]))).outputs[0].data) });
}

test("they are new at each step and on each rank, and the same after a resume", async () => {
  const drawn = await onEach(await openGroups(2), async (group) => {
    const [trainer, resumed] = [noisyTrainer({ group }), noisyTrainer({ group })];
    const first = await trainer.draw();
    await resumed.loadStateDict(await trainer.stateDict());
    const second = await trainer.draw();
    expect((await resumed.draw()) === second).toBe(true);
    return [first, second];
  });
  expect(new Set(drawn.flat()).size).toBe(4);
});

describeWith(["swiftshader"], "on WebGPU", () => {
  test("they are the CPU's", async () => {
    process.env.VK_ICD_FILENAMES = swiftShaderIcd;
    const drawOn = (device) => ts.compile(() => ts.bernoulli([100, 50], 0.5), { device })();
    expect(await drawOn("webgpu")).toEqual(await drawOn("cpu"));
  });
});

test.each([
  ["Math.random()", () => [Math.random()]],
  ["crypto.getRandomValues()", () => crypto.getRandomValues(new Int32Array(1))],
  ["a Random", (fresh) => [new fresh.Random(1).normal()]],
  ["randomNormal()", (fresh) => fresh.randomNormal(1)],
])("%s in a traced function gets one warning", async (source, draw) => {
  // A process warns only once, so each case loads the library anew.
  vi.resetModules();
  const fresh = await import("../../../../src/train/index.js");
  const warnings = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => warnings.mockRestore());
  const { random } = Math;

  const [layer, outside] = [new fresh.Sequential(new fresh.Linear(1, 1), new fresh.Dropout()), draw(fresh)];
  await fresh.compile(() => layer.forward(fresh.tensor(outside).add(fresh.randn([1]))))();
  expect(warnings).not.toHaveBeenCalled();
  await fresh.compile(() => [fresh.tensor(draw(fresh)), fresh.tensor(draw(fresh))])();
  expect(warnings.mock.calls).toEqual([[expect.stringMatching(/use rand\(\), randn\(\)/)]]);
  expect(warnings.mock.calls[0][0]).toContain(source);
  expect(Math.random).toBe(random);
});
