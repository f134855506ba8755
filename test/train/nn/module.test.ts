import { expect, onTestFinished, test, vi } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import * as ts from "../../../src/train/index.js";
import { lazyTensor } from "../../../src/worker/state/tensors.js";
import { floats, weightsOf } from "../engine/arrays.js";

class Tied extends ts.Module {
  embed = new ts.Embedding(4, 2);
  blocks = [new ts.Sequential(new ts.ReLU(), new ts.BatchNorm(2))];
  heads = { words: Object.assign(new ts.Linear(2, 4, { bias: false }), { weight: this.embed.weight }) };
  self = this;
  forward() {}
}

test("members are named by their paths, and a shared parameter is trained once", async () => {
  const model = new Tied();
  expect(model.namedParameters().map(([name]) => name)).toEqual([
    "embed.weight",
    "blocks.0.1.weight",
    "blocks.0.1.bias",
  ]);
  expect(model.namedBuffers().map(([name]) => name)).toContain("blocks.0.1.running_var");
  expect(Object.keys(await weightsOf(model))).toContain("heads.words.weight");
  expect(model.eval().blocks[0].layers[1].training).toBe(false);
});

test("a state that does not fit is refused whole", async () => {
  const model = new ts.Linear(2, 3);
  const before = await weightsOf(model);
  expect(() =>
    model.loadStateDict({ tensors: { weight: floats([3, 2]), bias: floats([4]), extra: floats([1]) } }),
  ).toThrow("extra is not in the model; bias was saved as [4], but is [3]");
  expect(await weightsOf(model)).toEqual(before);
});

test("without strict, what fits is loaded and the other names are given back", async () => {
  const model = new ts.Linear(2, 3);
  const { bias } = await weightsOf(model);
  const tensors = { weight: floats([3, 2]), extra: floats([1]) };
  expect(model.loadStateDict({ tensors }, { strict: false })).toEqual({
    missingKeys: ["bias"],
    unexpectedKeys: ["extra"],
  });
  expect(await weightsOf(model)).toEqual({ weight: tensors.weight, bias });
  expect(() => model.loadStateDict({ tensors: { bias: floats([4]) } }, { strict: false })).toThrow("was saved as [4]");
  expect(() => model.loadStateDict({ tensors }, { stricct: false })).toThrow("strict");
  expect(() => model.loadStateDict({ tensors }, { strict: "false" })).toThrow("true or false");
  expect(() => model.loadStateDict(model.stateDict())).toThrow("await stateDict()");
});

test.each(["embed.weight", "heads.words.weight"])("a tied weight loads without its name %s", async (absent) => {
  const { [absent]: weight, ...tensors } = await weightsOf(new Tied());
  const model = new Tied();
  expect(model.loadStateDict({ tensors }, {})).toEqual({ missingKeys: [], unexpectedKeys: [] });
  expect(await model.embed.weight.read()).toEqual(weight);
});

test("a tensor that is still in its file is read once, when it is needed", async () => {
  const read = vi.fn((target) => target.fill(7));
  const model = new ts.Linear(1, 2, { bias: false });
  model.loadStateDict({ tensors: { weight: lazyTensor("F32", [2, 1], read) } });
  expect(read).not.toHaveBeenCalled();
  expect([...(await model.weight.read()).data]).toEqual([7, 7]);
  expect(read).toHaveBeenCalledOnce();
});

test("arguments that PyTorch would take are not ignored", () => {
  expect(() => new Tied().parameters(false)).toThrow("parameters() takes no more arguments");
  expect(() => new Tied().train("false")).toThrow("true or false");
  expect(() => new ts.Sequential([new ts.ReLU()])).toThrow("new Sequential(...layers)");
  expect(() => new ts.SGD(new Tied().parameters(), 0.1)).toThrow("takes an object with lr");
  expect(() => new ts.Adam(new Tied().parameters(), { weight_decay: 0.1 })).toThrow(/did you mean weightDecay/i);
});

test("first weights follow the seed, and fill PyTorch's range", async () => {
  const create = async (seed) => {
    ts.manualSeed(seed);
    return (await new ts.Linear(100, 50).weight.read()).data;
  };
  const weights = await create(1);
  expect(await create(1)).toEqual(weights);
  expect(await create(2)).not.toEqual(weights);
  expect(Math.min(...weights)).toBeCloseTo(-0.1, 3);
  expect(Math.max(...weights)).toBeCloseTo(0.1, 3);
});

test("a user's layer can keep a buffer up to date", async () => {
  class Tally extends ts.Module {
    gain = new ts.Parameter([], 1);
    total = new ts.ModuleBuffer([]);
    forward(x) {
      this.total.assign(this.total.add(x.sum()));
      return x.mul(this.gain);
    }
  }
  const model = new Tally();
  const trainer = new ts.DataParallel(model, {
    optimizer: new ts.SGD([model.gain], { lr: 0.125 }),
    loss: (x) => model.forward(x).mean(),
  });
  for (const value of [1, 3]) await trainer.step({ data: Float32Array.of(value, value), shape: [2] });
  const { gain, total } = await weightsOf(model);
  expect([gain.data[0], total.data[0]]).toEqual([0.5, 8]);
});

test("layers in a Map, which would never be trained, get a warning", () => {
  const warn = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const fields = { heads: new Map([["a", new ts.Linear(1, 1)]]), words: new Map([["a", 1]]) };
  expect(Object.assign(new ts.Sequential(), fields).parameters()).toEqual([]);
  expect(warn.mock.calls).toEqual([[expect.stringContaining("heads is a Map")]]);
});

test("errors name a layer as its user does, also in the built package", async () => {
  const built = await import(packageFile("dist/train.js"));
  expect(() => new built.Linear(1, 1, false)).toThrow(/^Linear takes/);
});
