import fc from "fast-check";
import { expect, test } from "vitest";
import { assignOffsets } from "../../../../src/train/engine/schedule/memory-plan.js";
import * as ts from "../../../../src/train/index.js";
import { describeWith } from "../../../support/peers.js";
import { floats } from "../arrays.js";
import { hideAddon } from "../run/backends.js";

test("arrays that live at the same time never overlap", () => {
  const lifetime = fc
    .tuple(fc.nat(5000), fc.nat(20), fc.nat(8))
    .map(([bytes, first, steps]) => ({ bytes, first, last: first + steps }));
  const holds = (lifetimes) => {
    const { offsets, bytes } = assignOffsets(lifetimes);
    const placed = lifetimes.map((each, at) => ({ ...each, start: offsets[at], end: offsets[at] + each.bytes }));
    const collide = (a, b) =>
      a.first <= b.last && b.first <= a.last && Math.max(a.start, b.start) < Math.min(a.end, b.end);
    return placed.every((a) => a.start % 64 === 0 && a.end <= bytes && !placed.some((b) => a !== b && collide(a, b)));
  };
  fc.assert(fc.property(fc.array(lifetime, { maxLength: 60, size: "max" }), holds), { seed: 1, numRuns: 200 });
});

test("a chain takes the room of two of its links", () => {
  const chain = Array.from({ length: 100 }, (_, first) => ({ bytes: 640, first, last: first + 1 }));
  expect(assignOffsets(chain).bytes).toBe(1280);
});

describeWith(["compiler"], "a planned program", () => {
  const operations = [
    (a, b) => a.add(b),
    (a, b) => a.mul(b).tanh(),
    (a, b) => a.matmul(b).div(128),
    (a, b) => a.sub(b.mean(0, true)),
    (a) => a.transpose(0, 1),
    (a) => a.reshape([64, 256]).softmax().reshape([128, 128]),
    (a) => a.narrow(0, 3, 1).neg().expand([128, 128]),
    (a) => a.relu(),
  ];

  test("gives the bits of one whose memory ONNX Runtime manages", async () => {
    const step = fc.tuple(fc.nat(operations.length - 1), fc.nat(3), fc.nat(20));
    const holds = async (steps, picks) => {
      const fn = (x) => {
        const made = [x];
        const back = (distance) => made.at(-1 - (distance % made.length));
        for (const [operation, left, right] of steps) made.push(operations[operation](back(left), back(right)));
        return [...picks.map(back), ...ts.grad(back(0).square().sum(), [x])];
      };
      const bits = async () => (await ts.compile(fn)(floats([128, 128]))).map(({ data }) => Buffer.from(data.buffer));
      const planned = await bits();
      const managed = await ((restore) => bits().finally(restore))(hideAddon());
      return planned.every((bytes, at) => bytes.equals(managed[at]));
    };
    const programs = [fc.array(step, { minLength: 4, maxLength: 14 }), fc.array(fc.nat(20), { maxLength: 3 })];
    await fc.assert(fc.asyncProperty(...programs, holds), { seed: 2, numRuns: 30 });
  });
});
