import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { engineAddon } from "../../../../src/train/engine/run/addon.js";
import * as ts from "../../../../src/train/index.js";
import { describeWith } from "../../../support/peers.js";
import { floats, integers } from "../arrays.js";
import { hideAddon } from "../run/backends.js";

const BLOCK = 16;
const portsFor = (length) =>
  ["in", "out"].map((name) => ({ name, elementType: 1, shape: [length], bytes: 4 * length }));

describeWith(["compiler"], "the addon's reorder", () => {
  test("swaps rows and columns of any size, into a target at any address, and touches nothing else", () => {
    const holds = (stack, rows, columns, shift) => {
      const length = stack * rows * columns * BLOCK;
      const source = new Float32Array(length).map((_, at) => at + 1);
      const around = new Float32Array(length + 8);
      const session = engineAddon().openKernel({ name: "reorder", sizes: [stack, rows, columns] }, portsFor(length), 1);
      engineAddon().runSessions([session], [source, around.subarray(shift, shift + length)], new Float64Array(4));
      return around.every((value, position) => {
        const at = position - shift;
        if (at < 0 || at >= length) return value === 0;
        const block = Math.floor(at / BLOCK);
        const [row, column] = [block % rows, Math.floor(block / rows) % columns];
        return value === source[(block - (block % (rows * columns)) + row * columns + column) * BLOCK + (at % BLOCK)];
      });
    };
    const sizes = [3, 70, 140].map((max) => fc.integer({ min: 1, max }));
    // Results of over 1 MiB are written in another way.
    const examples = [0, 1].map((shift) => [2, 67, 130, shift]);
    fc.assert(fc.property(...sizes, fc.nat(4), holds), { seed: 1, numRuns: 25, examples });
  });

  test("is refused unless it fits its arrays", () => {
    const open = (sizes) => () => engineAddon().openKernel({ name: "reorder", sizes }, portsFor(6 * BLOCK), 1);
    expect(open([1, 2, 3])).not.toThrow();
    for (const shape of [
      [1, 2, 4],
      [0, 2, 3],
    ])
      expect(open(shape)).toThrow("outside");
  });
});

describeWith(["compiler"], "the addon's scatter", () => {
  const gradientOf = (pick) => (table, indices) => ts.grad(pick(table, indices).sin().sum(), [table]);

  test.each([
    ["whole rows", (table, indices) => table.indexSelect(0, indices), [50, 400], [300]],
    ["a middle axis", (table, indices) => table.gather(1, indices), [7, 50, 60], [7, 90, 60]],
    ["the last axis", (table, indices) => table.gather(1, indices), [400, 50], [400, 70]],
  ])("gives ONNX Runtime's bits for the gradient of %s, with indices that repeat", async (_, pick, shape, picks) => {
    const opened = vi.spyOn(engineAddon(), "openKernel");
    onTestFinished(() => opened.mockRestore());
    const compute = async () => (await ts.compile(gradientOf(pick))(floats(shape), integers(picks, 50)))[0].data;
    const own = await compute();
    expect(opened.mock.calls.map(([{ name }]) => name)).toEqual(["scatterAdd"]);
    const restore = hideAddon();
    const plain = await compute().finally(restore);
    expect(own.findIndex((value, at) => value !== plain[at])).toBe(-1);
  });

  test("counts a negative index from the end, and refuses one that is out of range", () => {
    const ports = [3, 1, 1, 3].flatMap((length) => portsFor(length)[0]);
    const session = engineAddon().openKernel({ name: "scatterAdd", sizes: [1, 3, 1, 1] }, ports, 3);
    const addAt = (index) => {
      const arrays = [Float32Array.of(1, 2, 3), Int32Array.of(index), Float32Array.of(10), new Float32Array(3)];
      engineAddon().runSessions([session], arrays, new Float64Array(4));
      return [...arrays[3]];
    };
    expect(addAt(-1)).toEqual([1, 2, 13]);
    for (const index of [3, -4]) expect(() => addAt(index)).toThrow("out of range");
    expect(() => engineAddon().openKernel({ name: "scatterAdd", sizes: [1, 4, 1, 1] }, ports, 3)).toThrow("outside");
  });
});
