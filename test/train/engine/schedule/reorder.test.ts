import fc from "fast-check";
import { expect, test } from "vitest";
import { engineAddon } from "../../../../src/train/engine/run/addon.js";
import { describeWith } from "../../../support/peers.js";

const BLOCK = 16;
const portsFor = (length) =>
  ["in", "out"].map((name) => ({ name, elementType: 1, shape: [length], bytes: 4 * length }));

describeWith(["compiler"], "the addon's reorder", () => {
  test("swaps rows and columns of any size, into a target at any address, and touches nothing else", () => {
    const holds = (stack, rows, columns, shift) => {
      const length = stack * rows * columns * BLOCK;
      const source = new Float32Array(length).map((_, at) => at + 1);
      const around = new Float32Array(length + 8);
      const session = engineAddon().openReorder([stack, rows, columns], portsFor(length), 1);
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
    const open = (shape) => () => engineAddon().openReorder(shape, portsFor(6 * BLOCK), 1);
    expect(open([1, 2, 3])).not.toThrow();
    for (const shape of [
      [1, 2, 4],
      [0, 2, 3],
    ])
      expect(open(shape)).toThrow("outside");
  });
});
