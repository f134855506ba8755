import fc from "fast-check";
import { expect, test } from "vitest";
import { assignOffsets } from "../../../../src/train/engine/schedule/offsets.js";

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
