import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Random } from "../../../src/train/index.js";
import { flattenState } from "../../../src/worker/state/flatten.js";
import { statefulsIn } from "../../../src/worker/state/members.js";
import { restoreMembers, restoreState } from "../../../src/worker/state/restore.js";
import { decodeSafetensors, encodeSafetensors } from "../../../src/worker/state/safetensors.js";
import { Weights } from "../../support/weights.js";

const snapshot = async (state) => decodeSafetensors(encodeSafetensors(await flattenState(state)));

describe("flattenState", () => {
  test("names arrays by their paths, and copies none", async () => {
    const state = { model: new Weights([1, 2]), layers: [{ bias: new Float64Array(3) }], step: 4 };
    const { tensors } = await flattenState(state);
    expect(Object.keys(tensors).sort()).toEqual(["layers.0.bias", "model.weight"]);
    expect(tensors["model.weight"].data).toBe(state.model.data);
    expect(tensors["layers.0.bias"].data).toBe(state.layers[0].bias);
  });

  const loop = {};
  loop.self = loop;
  test.each([
    [{ seen: new Set() }, /state\.seen \(Set\) cannot be saved/],
    [{ a: { b: [() => {}] } }, /state\.a\.b\.0 \(function\)/],
    [{ count: 1n }, /state\.count \(bigint\)/],
    [{ loop }, /state\.loop contains itself/],
    [{ a: { $tensor: "b" } }, /reserved name/],
    [{ a: { b: new Uint8Array(1) }, "a.b": new Uint8Array(1) }, /both named a\.b/],
    [new Weights([1]), /plain object that names its parts/],
  ])("refuses what could not be restored (%#)", async (state, message) => {
    await expect(flattenState(state)).rejects.toThrow(message);
  });
});

describe("restoreState", () => {
  test("turns any state into any other, through a file's bytes", async () => {
    const key = fc.constantFrom("a", "b", "c", "constructor", "é");
    const arrays = [fc.float32Array, fc.float64Array, fc.int8Array, fc.uint16Array, fc.bigInt64Array];
    const leaves = [fc.double().map((x) => x + 0), fc.string(), fc.boolean(), fc.constant(null)];
    const { record } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 3 },
        ...leaves,
        ...arrays.map((array) => array({ maxLength: 2 })),
        tie("list"),
        tie("record"),
      ),
      list: fc.array(tie("value"), { maxLength: 3 }),
      record: fc.dictionary(key, tie("value"), { noNullPrototype: true }),
    }));
    const property = fc.asyncProperty(record, record, async (saved, state) => {
      await restoreState(state, await snapshot(saved));
      expect(state).toEqual(saved);
    });
    await fc.assert(property, { seed: 2, numRuns: 300 });
  });

  test("works in place, and can roll back to one snapshot twice", async () => {
    const [weights, history, random] = [Float32Array.of(1, 2), [0.5], new Random(1)];
    const state = { weights, history, random, bytes: Buffer.from("ab"), settings: Object.freeze({ rate: 1 }) };
    const saved = await snapshot(state);
    const next = random.uniform();
    for (let round = 0; round < 2; round++) {
      weights.fill(9);
      history.push(0.25);
      state.bytes.fill(0);
      await restoreState(state, saved);
      expect([[...weights], history, random.uniform(), state.bytes.toString()]).toEqual([[1, 2], [0.5], next, "ab"]);
    }
  });

  test("never drops a Stateful", async () => {
    const state = { parts: [new Weights([1])] };
    await expect(restoreState(state, await snapshot({ parts: [] }))).rejects.toThrow(
      /nothing to load into state\.parts\.0/,
    );
    expect(statefulsIn({ ...state, again: state.parts[0] })).toEqual(state.parts);
  });
});

describe("restoreMembers", () => {
  test("leaves out Statefuls that are not asked for", async () => {
    const state = { model: new Weights([0]) };
    await restoreMembers(state, await snapshot({ model: new Weights([3]), random: new Random(), step: 7 }));
    expect(state).toEqual({ model: new Weights([3]), step: 7 });
  });

  test.each([
    [{ rate: 1 }, /has no rate, only step, weights, model/],
    [{ weights: new Float32Array(3) }, /state\.weights is Float32Array\(3\), but Float32Array\(2\) was saved/],
    [{ model: new Weights([1, 2]) }, /state\.model: the lengths differ/],
    [{ model: 1 }, /state\.model was saved from an object with stateDict/],
  ])("changes nothing if the state does not fit (%#)", async (members, message) => {
    const state = { step: 0, ...members };
    const saved = await snapshot({ step: 5, weights: new Float32Array(2), model: new Weights([1]) });
    await expect(restoreMembers(state, saved)).rejects.toThrow(message);
    expect(state.step).toBe(0);
  });
});
