import { expect, test } from "vitest";
import { Curve, MAX_POINTS } from "../../../src/rendezvous/monitoring/curve.js";
import { JobHistory, TIMELINE_ENTRIES } from "../../../src/rendezvous/monitoring/job-history.js";
import { JobMonitor } from "../../../src/rendezvous/monitoring/job-monitor.js";
import { vitalsIntervalMs } from "../../../src/rendezvous/monitoring/telemetry.js";
import { script } from "../script.js";

test("a curve keeps the shape of a long job in a bounded number of points", () => {
  const curve = new Curve();
  for (let time = 0; time < 100_000; time++) curve.add(time, time % 1000 === 0 ? Number.NaN : 2 * time);
  expect(curve.points.length).toBeLessThanOrEqual(MAX_POINTS);
  expect(curve.points.length).toBeGreaterThan(MAX_POINTS / 2);
  expect([curve.points[0][0] < 1000, curve.points.at(-1)[0]]).toEqual([true, 99_999]);
  for (const [time, value] of curve.points) expect(Math.abs(value / 2 - time)).toBeLessThan(500);
});

test("the timeline is bounded, and gives up arrivals before generations", () => {
  const history = new JobHistory(0);
  const start = (generation) => history.noteMilestone({ type: "started", generation, nodes: 1, worldSize: 1 }, 0, 0);
  start(1);
  for (let pid = 0; pid < 1000; pid++) history.noteMilestone({ type: "nodeJoined", host: "h", pid }, 1, 0);
  expect(history.timeline).toHaveLength(TIMELINE_ENTRIES);
  expect(history.timeline[0].text).toBe("generation 1 started with 1 rank on 1 node");
  for (let generation = 2; generation <= 1000; generation++) start(generation);
  expect(history.timeline).toHaveLength(TIMELINE_ENTRIES);
  expect(history.timeline.at(-1).generation).toBe(1000);
});

test("a rate's curve waits for every node's share of a step", () => {
  const rendezvous = script();
  rendezvous.join("a");
  rendezvous.join("b");
  const monitor = new JobMonitor({ job: rendezvous.job() }, 0);
  for (let now = 0; now < 5000; now += 250) {
    const metrics = now === 1000 || now === 1250 ? [["samplesPerSecond", 100]] : [];
    const ranks = [{ localRank: 0, pid: 1, quietMs: 0, metrics }];
    monitor.observe(
      now % 500 === 0 ? "a" : "b",
      { kind: "vitals", generation: 1, ranks },
      now + (now === 1000 ? 200 : 0),
    );
  }
  expect(monitor.history.curves.get("samplesPerSecond").points.map(([, value]) => value)).toEqual([200]);
});

test.each([
  [1, 1],
  [250, 2000],
  [100, 100_000],
  [10_000, 10_000],
  [10_000, 80_000],
])("the server of %i nodes with %i ranks hears of at most 500 nodes and 4000 ranks a second", (nodes, ranks) => {
  const perSecond = 1000 / vitalsIntervalMs(nodes, ranks);
  expect(Math.max((nodes * perSecond) / 500, (ranks * perSecond) / 4000, perSecond / 2)).toBeCloseTo(1);
});
