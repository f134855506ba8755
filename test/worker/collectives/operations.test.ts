import fc from "fast-check";
import { expect, test } from "vitest";
import { onEach, openGroups } from "../../support/ranks.js";
import { ARRAY_OF, arrayOf, bytesOf, expectedOf, inputOf, OPS, TYPES } from "./reference.js";
import { describeTransports, TRANSPORTS } from "./transports.js";

const IN_PARTS = ["scatter", "reduceScatter", "allToAll"];
const OPERATIONS = ["allReduce", "reduce", "broadcast", "allGather", "gather", "sendAndRecv", ...IN_PARTS];

const lengths = fc.oneof(
  { weight: 2, arbitrary: fc.integer({ min: 0, max: 9 }) },
  { weight: 3, arbitrary: fc.integer({ min: 10, max: 3000 }) },
  { weight: 2, arbitrary: fc.integer({ min: 16_000, max: 70_000 }) },
);
const callOf = (operation) =>
  fc.record({
    operation: fc.constant(operation),
    type: fc.constantFrom(...TYPES),
    op: fc.constantFrom(...OPS),
    length: lengths,
    root: fc.nat(),
    seed: fc.nat(),
  });
/** The node of each rank. */
const placements = fc.oneof(
  fc.array(fc.constant(0), { minLength: 1, maxLength: 7, size: "max" }),
  fc.array(fc.nat(3), { minLength: 2, maxLength: 7, size: "max" }),
);

/** Puts the values in the middle of a larger buffer, as a view that starts at an odd element. */
function embedded(type, numbers) {
  const view = new ARRAY_OF[type](numbers.length + 2).subarray(1, -1);
  view.set(arrayOf(type, numbers));
  return view;
}

async function start(group, { operation, type, op, root }, values) {
  const { rank, worldSize } = group;
  if (operation === "sendAndRecv") {
    if (worldSize === 1) return [values, values];
    const received = new ARRAY_OF[type](values.length);
    const [next, previous] = [(rank + 1) % worldSize, (rank + worldSize - 1) % worldSize];
    await Promise.all([group.send(values, next, { dtype: type }), group.recv(received, previous, { dtype: type })]);
    return [values, received];
  }
  if (operation !== "scatter") return [values, await group[operation](values, { op, root, dtype: type })];
  const part = new ARRAY_OF[type](values.length / worldSize);
  await group.scatter(part, { root, dtype: type, source: rank === root ? values : undefined });
  return [part];
}

/** Starts all the calls at once on every rank, and compares each outcome with the reference. */
async function checkCalls(groups, drawn) {
  const size = groups.length;
  const calls = drawn.map(({ root, length, ...call }) => ({
    ...call,
    root: root % size,
    length: IN_PARTS.includes(call.operation) ? length - (length % size) : length,
  }));
  const inputs = calls.map((call) => groups.map((_, rank) => inputOf(call, rank)));
  const outcomes = await onEach(groups, (group, rank) =>
    Promise.all(calls.map((call, index) => start(group, call, embedded(call.type, inputs[index][rank])))),
  );
  for (const [index, call] of calls.entries()) {
    const encoded = new Map([[undefined, undefined]]);
    for (const [rank, expected] of expectedOf(call, inputs[index]).entries()) {
      for (const place of [0, 1]) {
        if (!encoded.has(expected[place])) encoded.set(expected[place], bytesOf(arrayOf(call.type, expected[place])));
        const [got, wanted] = [bytesOf(outcomes[rank][index][place]), encoded.get(expected[place])];
        expect(got && wanted ? got.equals(wanted) : got === wanted, `rank ${rank}, ${JSON.stringify(call)}`).toBe(true);
      }
    }
  }
}

describeTransports((envOf) => {
  const open = (nodes) => openGroups(nodes.length, (rank) => ({ ...envOf(rank), GROUP_RANK: String(nodes[rank]) }));

  test("every operation matches the reference, over random worlds, lengths and types", async () => {
    const property = fc.asyncProperty(placements, fc.tuple(...OPERATIONS.map(callOf)), async (nodes, calls) => {
      const groups = await open(nodes);
      await checkCalls(groups, calls);
      await onEach(groups, (group) => group.close());
    });
    await fc.assert(property, { seed: 4, numRuns: Number(process.env.TSRUN_PROPERTY_RUNS ?? 14), endOnFailure: true });
  });

  test("an all-gather that is written past the cache may start and end at any byte", async () => {
    const call = { operation: "allGather", type: "uint8", op: "sum", length: 400_003, root: 0, seed: 1 };
    await checkCalls(await open([0, 0, 0]), [call]);
  });

  test.each([[[0, 0]], [[0, 0, 0, 0]], [[0, 1, 0, 0, 2]]])("messages of many chunks, on nodes %j", async (nodes) => {
    const groups = await open(nodes);
    for (const operation of OPERATIONS) {
      const length = /^(allReduce|reduce|reduceScatter)$/.test(operation) ? 420_011 : 70_001;
      await checkCalls(groups, [{ operation, type: "float64", op: "avg", length, root: 1, seed: 1 }]);
    }
  });
}, Object.keys(TRANSPORTS));
