import fc from "fast-check";
import { expect, test } from "vitest";
import { findCulprits, looksHung } from "../../../src/rendezvous/monitoring/culprit.js";
import { writeHangReport } from "../../../src/rendezvous/monitoring/hang-report.js";

const TIMEOUT = 1000;
const call = (isPending, place) => ({ group: "", label: "barrier", ageMs: 5000, isPending, ...place });
const after = (sequence, group = "") => ({ calls: [call(false, { sequence, group })] });
const within = (sequence, group = "") => ({ calls: [call(true, { sequence, group })], pendingMs: 5000 });
const receivingFrom = (peer) => ({ calls: [call(true, { peer })], pendingMs: 5000 });
const asleepIn = (waitChannel) => ({ process: { state: "sleeping", waitChannel } });
const thread = (state) => ({ mainThread: { state, stack: "", resources: "" } });
const calling = (signature) => ({ calls: [call(true, { sequence: 7, signature })], pendingMs: 5000 });
const finished = { exit: "finished", quietMs: 10 };
const running = { process: { state: "running", waitChannel: "" } };
const stopped = { process: { state: "stopped", waitChannel: "" } };
const lively = { quietMs: 10 };

const job = (ranks) =>
  ranks.map((telemetry, rank) => ({
    rank,
    localRank: 0,
    host: `host${rank}`,
    pid: 1,
    quietMs: 5000,
    calls: [],
    ...telemetry,
  }));

function judge(telemetry) {
  const ranks = job(telemetry);
  const live = ranks.filter(({ exit }) => !exit);
  const verdict = looksHung(live, TIMEOUT) && findCulprits(ranks, TIMEOUT);
  return verdict ? `${verdict.basis} ${verdict.culprits.map(({ rank }) => rank)}` : "no hang";
}

// biome-ignore format: one case a line
test.each([
  ["the smaller party when ranks disagree", [calling("barrier"), calling("broadcast"), calling("barrier")], "mismatch 1"],
  ["a missing rank before those that disagree", [calling("barrier"), calling("broadcast"), after(6)], "awaited 2"],
  ["a rank that has exited, if it is waited for", [within(7), finished], "awaited 1"],
  ["a live rank, if nobody waits for the one that exited", [after(7), finished], "quietest 0"],
  ["the missing rank, and not one that fell because of it", [within(7), { exit: "failed" }, after(6)], "awaited 2"],
  ["the rank that is missing from a call", [within(7), after(6), within(7)], "awaited 1"],
  ["even if the others have been quiet for longer", [{ ...within(7), quietMs: 9000 }, after(6)], "awaited 1"],
  ["even if the others print while they wait", [{ ...within(7), ...lively }, after(6)], "awaited 1"],
  ["even if it has yet to see its last call finish", [within(7), within(6), within(7)], "awaited 1"],
  ["every rank that is missing", [after(6), within(7), after(6)], "awaited 0,2"],
  ["one that never set its group up", [within(0), {}], "awaited 1"],
  ["the end of a chain of waits", [within(7), receivingFrom(2), after(6)], "awaited 2"],
  ["a subgroup's absentee, not those who wait for the subgroup", [within(7), within(4, "1"), after(3, "1")], "awaited 2"],
  ["a process that was stopped inside a call", [within(7), { ...within(7), ...stopped }], "stopped 1"],
  ["a stopped process among lively ones", [lively, stopped], "stopped 1"],
  ["ranks that wait for each other, not one that waits for them", [receivingFrom(1), receivingFrom(2), receivingFrom(1)], "deadlock 1,2"],
  ["a busy thread when all are in one call", [{ ...within(7), ...thread("idle") }, { ...within(7), ...thread("busy") }], "outlier 1"],
  ["a sleeper beside one that waits", [asleepIn("futex_wait"), asleepIn("hrtimer_nanosleep")], "outlier 1"],
  ["a spinner beside one that waits", [asleepIn("futex_wait"), running], "outlier 1"],
  ["the one that does not spin, if most do", [running, running, asleepIn("futex_wait")], "outlier 2"],
  ["the longest silent, with nothing else to go by", [{}, { quietMs: 6000 }], "quietest 1"],
  ["one whose heartbeat has stopped", [{ ...lively, hasHeartbeat: true }, { hasHeartbeat: true }], "quietest 1"],
  ["nobody, when only rank 0 prints", [lively, {}, {}], "no hang"],
  ["nobody, when the awaited rank makes progress", [{ ...after(6), ...lively }, { ...within(7), hasHeartbeat: true }], "no hang"],
  ["nobody, when no worker is left", [], "no hang"],
])("it names %s", (_, ranks, expected) => {
  expect(judge(ranks)).toBe(expected);
});

test("in any tangle of calls, a job that is all quiet has a culprit, and a rank that makes progress is never one", () => {
  const telemetry = fc.oneof(
    fc.constant({}),
    fc.tuple(fc.constantFrom(after, within), fc.nat(3), fc.constantFrom("", "1")).map(([at, ...place]) => at(...place)),
    fc.nat(6).map(receivingFrom),
  );
  const rank = fc.tuple(
    telemetry,
    fc.constantFrom({}, {}, {}, lively),
    fc.constantFrom({}, running, { hasHeartbeat: true }),
  );
  fc.assert(
    fc.property(fc.array(rank, { minLength: 1, maxLength: 6 }), (parts) => {
      const ranks = job(parts.map((part) => Object.assign({}, ...part)));
      const verdict = findCulprits(ranks, TIMEOUT);
      if (ranks.every(({ quietMs }) => quietMs >= TIMEOUT)) expect(verdict.culprits).not.toEqual([]);
      for (const culprit of verdict?.culprits ?? []) expect(culprit.quietMs).toBeGreaterThanOrEqual(TIMEOUT);
    }),
    { seed: 1, numRuns: 2000 },
  );
});

test("the report on 10,000 ranks takes a few lines, and leads with the culprit", () => {
  const ranks = job(Array.from({ length: 10_000 }, (_, rank) => (rank === 4321 ? after(6) : within(7))));
  expect(writeHangReport(findCulprits(ranks, TIMEOUT), ranks, TIMEOUT).split("\n")).toEqual([
    expect.stringMatching(/^rank 4321 made no progress for 5 s \(--hang-timeout 1\), and kept ranks 0, .* 9991 more/),
    "what each rank was last seen doing:",
    "    rank 4321 (host4321), quiet for 5 s: #6 barrier",
    expect.stringMatching(/9991 more\), quiet for 5 s: #7 barrier \(waiting\)$/),
  ]);
});
