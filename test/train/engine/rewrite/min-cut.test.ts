import { expect, test } from "vitest";
import { sinkSide, Vertex } from "../../../../src/train/engine/rewrite/min-cut.js";
import { Random } from "../../../../src/worker/data/random.js";

test("finds as cheap a cut as trying them all does", () => {
  const random = new Random("cuts");
  for (let round = 0; round < 200; round++) {
    const vertices = Array.from({ length: 8 }, () => new Vertex());
    const edges = Array.from({ length: 24 }, () => [random.integer(8), random.integer(8), random.integer(10)]);
    for (const [from, to, capacity] of edges) vertices[from].connect(vertices[to], capacity);
    const costOf = (isLate) => edges.reduce((sum, [from, to, cost]) => sum + cost * (!isLate(from) && isLate(to)), 0);
    const everyCost = Array.from({ length: 64 }, (_, bits) => costOf((at) => ((128 + 2 * bits) >> at) % 2 === 1));

    const side = sinkSide(vertices[0], vertices[7]);
    expect([side.has(vertices[0]), costOf((at) => side.has(vertices[at]))]).toEqual([false, Math.min(...everyCost)]);
  }
});
