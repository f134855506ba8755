import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Random } from "../../../src/train/index.js";
import { flattenState } from "../../../src/worker/state/flatten.js";
import { statefulsIn } from "../../../src/worker/state/members.js";
import { outlineOf } from "../../../src/worker/state/outline.js";
import { restoreMembers, restoreState } from "../../../src/worker/state/restore.js";
import { decodeValues, encodeValues } from "../../../src/worker/state/safetensors/header.js";
import { Weights } from "../../support/weights.js";

async function snapshot(state) {
  const { tensors, values } = await flattenState(state);
  return { tensors: structuredClone(tensors), values: decodeValues(encodeValues(values)) };
}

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
  test("turns any state into any other, through a file's JSON", async () => {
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
  const array = () => new Float32Array(2);
  test.each([
    [{ opt: { m: array() } }, { opt: { m: array(), v: array() } }, /has no opt\.v, only opt\.m/],
    [{ a: [{ b: { lr: 1 } }] }, { a: [{ b: { lr: 1, decay: 0.1 } }] }, /has no a\.0\.b\.decay/],
    [{ layers: [array()] }, { layers: [array(), array()] }, /has no layers\.1/],
    [{ w: null }, { w: array() }, /state\.w is a typed array, but null was saved/],
    [{ a: { w: [1, 2] } }, { a: { w: array() } }, /state\.a\.w is a typed array, but a list was saved/],
    [{ a: { w: array() } }, { a: { w: 0 } }, /state\.a\.w is a number, but a typed array was saved/],
    [{ a: { b: [] } }, { a: { b: {} } }, /state\.a\.b is an object, but a list was saved/],
    [{ a: { lr: "1" } }, { a: { lr: 1 } }, /state\.a\.lr is a number, but a string was saved/],
    [{ a: [1] }, { a: [array()] }, /state\.a\.0 is a typed array, but a number was saved/],
    [{ a: { m: {} } }, { a: { m: new Weights([1]) } }, /state\.a\.m is an object with stateDict\(\), but an object/],
  ])("names a member that is missing or of another kind, at any depth (%#)", async (saved, state, message) => {
    const before = JSON.stringify(state);
    await expect(restoreMembers(state, await snapshot(saved), outlineOf(saved))).rejects.toThrow(message);
    expect(JSON.stringify(state)).toBe(before);
  });

  test("fills placeholders, and lets lists grow and shrink", async () => {
    const saved = { best: { weights: array() }, kept: array(), log: [{ loss: 1 }], queue: [3], byClass: { cat: 1 } };
    const state = { best: null, kept: new Float32Array(0), log: [], queue: [1, 2, 3], byClass: {} };
    await restoreMembers(state, await snapshot(saved));
    expect(state).toEqual(saved);
  });

  test("with no outline to go by, warns of plain values that differ, and refuses to lose an array", async () => {
    const state = { phase: "warm-up", todo: { a: 1, b: 2 } };
    expect(await restoreMembers(state, await snapshot({ phase: 2, todo: { b: 2 } }), undefined)).toEqual([
      expect.stringContaining("state.phase is a string, but a number was saved"),
      "it has no todo.a, only todo.b",
    ]);
    expect(state).toEqual({ phase: 2, todo: { b: 2 } });
    const saved = await snapshot({ opt: {} });
    await expect(restoreMembers({ opt: { v: array() } }, saved, undefined)).rejects.toThrow("has no opt.v");
  });

  test("gives each of many Statefuls its own tensors, also beside a key with a dot", async () => {
    const make = (scale) => ({
      parts: Array.from({ length: 20_000 }, (_, index) => new Weights([index * scale])),
      "parts.0.weight.x": Float32Array.of(scale),
    });
    const state = make(0);
    await restoreMembers(state, await snapshot(make(2)));
    expect([state.parts[19_999].data[0], state["parts.0.weight.x"][0]]).toEqual([39_998, 2]);
  });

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
