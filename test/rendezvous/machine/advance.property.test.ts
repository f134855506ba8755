import { deepStrictEqual } from "node:assert";
import fc from "fast-check";
import { expect, test } from "vitest";
import { advance } from "../../../src/rendezvous/machine/advance.js";
import { newJob } from "../../../src/rendezvous/machine/state.js";
import { nodeInfo } from "../script.js";

const FAILURES = [
  { exitCode: 1 },
  { exitCode: 1 },
  { exitCode: 2 },
  { exitCode: 1, secondary: true },
  { signal: "SIGTERM" },
  { exitCode: 1, fatal: true },
  { exitCode: 78 },
];

/** Agents and the machine, with a queue each way on every connection so that messages can be late or repeated. */
class Cluster {
  now = 0;
  agents = [];
  /** Faults that may cost a restart. */
  chargeable = 0;
  outcomes = new Set();
  causes = new Set();
  wakeAt = Number.POSITIVE_INFINITY;

  constructor(settings) {
    this.settings = settings;
    this.job = newJob(settings, { runId: "run", generation: 0, restarts: 0 });
  }

  add(workers, nodeRank, hasHealthCheck) {
    const agent = {
      node: nodeInfo(`n${this.agents.length}`, { workers, nodeRank, hasHealthCheck }),
      report: { generation: 0, state: "idle", failures: [] },
      leaving: false,
      up: [],
    };
    this.agents.push(agent);
    this.connect(agent);
  }

  connect(agent) {
    if (agent.down || agent.dead) return;
    agent.down = [];
    agent.up.push({
      type: "join",
      node: agent.node,
      settings: this.settings,
      report: agent.report,
      leaving: agent.leaving,
      setAside: agent.last?.setAside,
    });
  }

  cut(agent, type = "disconnect") {
    if (agent.down) agent.up.push({ type, nodeId: agent.node.id });
    agent.down = undefined;
    this.chargeable++;
  }

  report(agent, changes) {
    agent.report = { ...agent.report, ...changes };
    if (agent.down) agent.up.push({ type: "report", nodeId: agent.node.id, report: agent.report });
  }

  fail(agent, failure) {
    this.chargeable++;
    const failures = [{ kind: "worker", host: "h", message: "", time: this.now, ...failure }];
    this.report(agent, { state: "stopping", failures });
  }

  succeed(agent) {
    agent.hasFinished = true;
    this.report(agent, { state: "succeeded" });
  }

  setHealth(agent, isSick) {
    agent.isSick = isSick;
    const { health } = agent.report;
    if (health?.fault && !isSick) this.report(agent, { health: { round: health.round } });
  }

  hear(agent) {
    const directive = agent.down?.shift();
    if (directive?.kind === "run" && directive.assignment.generation > agent.report.generation) {
      this.report(agent, {
        generation: directive.assignment.generation,
        state: "running",
        failures: [],
        health: undefined,
      });
      if (agent.isBad) this.fail(agent, { exitCode: 1 });
    } else if (directive?.kind === "check") {
      this.report(agent, { health: { round: directive.round, fault: agent.isSick ? "sick" : undefined } });
    } else if (directive?.kind === "stop") {
      expect(directive.generation).toBeGreaterThanOrEqual(agent.report.generation);
      this.report(agent, { generation: directive.generation, state: "idle" });
    } else if (directive?.kind === "end") {
      // No success that was none: a job of one node succeeds only where its script did.
      if (directive.outcome.status === "succeeded" && this.settings.maxNodes === 1)
        expect(agent.hasFinished).toBe(true);
      // An agent exits when it hears the end.
      if (this.job.nodes.get(agent.node.id)?.dismissal) agent.dead = true;
      else if (agent.report.generation > 0) this.outcomes.add(directive.outcome);
    }
    if (directive) agent.last = directive;
  }

  step(events) {
    const before = this.job;
    const snapshot = structuredClone(before);
    const { job, effects, wakeAt } = advance(before, events, this.now);
    deepStrictEqual(before, snapshot);
    Object.assign(this, { job, wakeAt });
    for (const effect of effects) {
      const agent = this.agents.find(({ node }) => node.id === effect.nodeId);
      if (effect.type === "direct") agent.down?.push(effect.directive);
      if (effect.type === "expel") this.cut(agent);
      if (effect.type === "refuse") Object.assign(agent, { dead: true, down: undefined });
    }
    expect(wakeAt).toBeGreaterThan(this.now);
    expect(job.generation - before.generation).toBeOneOf([0, 1]);
    expect(job.restarts - before.restarts).toBeOneOf([0, 1]);
    expect(job.restarts).toBeLessThanOrEqual(Math.min(this.settings.maxRestarts, this.chargeable, job.generation));
    if (before.phase.name === "ended") expect(job.phase).toBe(before.phase);
    else this.checkSpares();
    if (job.generation > before.generation) {
      this.checkRanks();
      this.checkMembers(before);
      if (job.restarts <= 1) expect(job.restartAt).toBeLessThanOrEqual(job.run.startedAt);
    }
    if (before.phase.final) expect(job.generation).toBe(before.generation);
    for (const { setAside } of job.nodes.values()) if (setAside) this.causes.add(setAside.cause);
    if (job.phase.name === "gathering" || job.phase.name === "stopping") expect(job.waitingFor).toMatch(/waiting/);
  }

  /** Nobody who must stay out is in, and a node under suspicion is in only if the job would fall short without it. */
  checkMembers(before) {
    const members = [...this.job.nodes.values()].filter((node) => node.assignment);
    for (const { info, report, setAside, objection } of members) {
      expect(setAside).toBeUndefined();
      expect(objection?.cause).toBeOneOf([undefined, "failing", "unstable"]);
      if (objection) expect(members).toHaveLength(this.settings.minNodes);
      if (!info.hasHealthCheck) continue;
      expect(report.health.fault).toBeUndefined();
      expect(report.health.round).toBeGreaterThanOrEqual(before.highestGeneration);
    }
  }

  /** Spares that never ran, and are told that they succeeded, are too few to have been a job. */
  checkSpares() {
    const content = [...this.job.nodes.values()].filter(
      ({ told, report, assignment, setAside, leaving }) =>
        told?.outcome?.status === "succeeded" && report.generation === 0 && !assignment && !setAside && !leaving,
    );
    expect(content.length).toBeLessThan(this.settings.maxNodes);
  }

  checkRanks() {
    const members = [...this.job.nodes.values()].filter((node) => node.assignment);
    members.sort((a, b) => a.assignment.groupRank - b.assignment.groupRank);
    expect(members.length).toBeGreaterThanOrEqual(this.settings.minNodes);
    expect(members.length).toBeLessThanOrEqual(this.settings.maxNodes);
    let rank = 0;
    // A node that was set aside, and came back, may share its --node-rank with its replacement.
    const pinned = members.map(({ info }) => info.nodeRank).filter((nodeRank) => nodeRank !== undefined);
    const hasTwins = new Set(pinned).size < pinned.length;
    for (const [groupRank, { assignment, info }] of members.entries()) {
      expect(assignment).toMatchObject({ groupRank, firstRank: rank, generation: this.job.generation });
      if (members.length === this.settings.maxNodes && !hasTwins) expect(info.nodeRank ?? groupRank).toBe(groupRank);
      rank += info.workers;
    }
    for (const { assignment } of members) expect(assignment.worldSize).toBe(rank);
  }

  act([action, pick, amount]) {
    const agent = this.agents[pick % this.agents.length];
    const isRunning = agent?.report.state === "running";
    if (action === "add")
      this.add(1 + (amount % 3), pick % 3 === 0 ? amount % this.settings.maxNodes : undefined, pick % 2 === 0);
    else if (action === "time") this.pass(amount * 100);
    else if (action === "flush") this.flush();
    else if (!agent || agent.dead) return;
    else if (action === "up") this.step(agent.up.splice(0, 1 + (amount % 3)));
    else if (action === "down") this.hear(agent);
    else if (action === "repeat") this.report(agent, {});
    else if (action === "cut") this.cut(agent, amount % 2 ? "disconnect" : "silent");
    else if (action === "connect") this.connect(agent);
    else if (action === "succeed" && isRunning) this.succeed(agent);
    else if (action === "spoil") agent.isBad = true;
    else if (action === "health") this.setHealth(agent, amount % 3 > 0);
    else if (action === "drain" || action === "readmit")
      this.step([{ type: action, nodeId: agent.node.id, reason: "" }]);
    else if (action === "resumed") this.step([{ type: action, pausedMs: amount * 100 }]);
    else if (action === "fail" && isRunning) this.fail(agent, FAILURES[amount % FAILURES.length]);
    else if (action === "leave") {
      agent.leaving = true;
      if (agent.down) agent.up.push({ type: "leave", nodeId: agent.node.id });
    } else if (action === "die") {
      this.cut(agent);
      agent.dead = true;
    }
  }

  pass(milliseconds) {
    this.now += milliseconds;
    if (this.now >= this.wakeAt) this.step([]);
  }

  flush() {
    while (this.agents.some(({ up, down }) => up.length > 0 || down?.length > 0)) {
      this.step(this.agents.flatMap(({ up }) => up.splice(0)));
      for (const agent of this.agents) this.hear(agent);
    }
  }

  /** With no more faults, and time passing only when the machine asks for it. */
  runOut() {
    for (let round = 0; round < 50; round++) {
      for (const agent of this.agents) this.connect(agent);
      this.flush();
      const working = this.agents.filter(({ dead, report }) => !dead && report.state === "running");
      for (const agent of working) this.succeed(agent);
      if (working.length > 0 || this.agents.some(({ dead, down }) => !dead && !down)) continue;
      if (this.wakeAt === Number.POSITIVE_INFINITY) return;
      this.pass(this.wakeAt - this.now);
    }
  }
}

const settings = fc
  .record({
    minNodes: fc.integer({ min: 1, max: 3 }),
    room: fc.nat(2),
    maxRestarts: fc.nat(6),
    setAsideAfter: fc.nat(3),
  })
  .map(({ room, ...rest }) => ({
    ...rest,
    maxNodes: rest.minNodes + room,
    lastCallMs: 2000,
    joinTimeoutMs: 60_000,
    noRestartExitCodes: [78],
  }));
const weights = {
  add: 4,
  time: 3,
  flush: 5,
  up: 6,
  down: 6,
  repeat: 1,
  cut: 1,
  connect: 3,
  fail: 2,
  succeed: 1,
  leave: 1,
  die: 1,
  spoil: 1,
  health: 2,
  drain: 1,
  readmit: 1,
  resumed: 1,
};
const action = fc.constantFrom(...Object.entries(weights).flatMap(([name, weight]) => Array(weight).fill(name)));
const actions = fc.array(fc.tuple(action, fc.nat(50), fc.nat(50)), { maxLength: 80, size: "max" });

test("under any joins, deaths, delays and duplicates, ranks are dense, the budget holds, and the job ends", () => {
  const seen = { succeeded: 0, failed: 0, restarted: 0 };
  const causes = new Set();
  fc.assert(
    fc.property(settings, actions, (chosen, steps) => {
      const cluster = new Cluster(chosen);
      for (let node = 0; node < chosen.minNodes; node++) cluster.add(1);
      for (const step of steps) cluster.act(step);
      cluster.runOut();

      const { phase, restarts } = cluster.job;
      expect(phase.name).toBe("ended");
      for (const agent of cluster.agents) if (!agent.dead) expect(agent.last.kind).toBe("end");
      if (chosen.maxNodes > 1) for (const outcome of cluster.outcomes) expect(outcome).toBe(phase.outcome);
      for (const cause of cluster.causes) causes.add(cause);
      seen[phase.outcome.status]++;
      if (restarts > 0) seen.restarted++;
    }),
    { seed: 29_400, numRuns: Number(process.env.TSRUN_PROPERTY_RUNS ?? 400) },
  );
  // A run that never reached these cases would prove little.
  expect(Math.min(...Object.values(seen))).toBeGreaterThan(20);
  expect([...causes].sort()).toEqual(["cannotStart", "drained", "failing", "unhealthy", "unstable"]);
});

test("one bad node, however late or repeated the messages, never ends a job that can do without it", () => {
  const harmless = fc.constantFrom("time", "flush", "up", "down", "repeat", "resumed");
  const delays = fc.array(fc.tuple(harmless, fc.nat(50), fc.nat(50)), { maxLength: 60, size: "max" });
  fc.assert(
    fc.property(settings, fc.nat(50), delays, (drawn, pick, steps) => {
      const chosen = { ...drawn, maxNodes: drawn.maxNodes + 1, maxRestarts: drawn.maxRestarts + 2, setAsideAfter: 3 };
      const cluster = new Cluster(chosen);
      for (let node = 0; node <= chosen.minNodes; node++) cluster.add(1);
      cluster.agents[pick % cluster.agents.length].isBad = true;
      cluster.flush();
      for (const step of steps) cluster.act(step);
      cluster.runOut();
      expect(cluster.job.phase.outcome.status).toBe("succeeded");
      expect(cluster.job.restarts).toBeLessThanOrEqual(3);
      expect(cluster.causes).toEqual(new Set(["failing"]));
    }),
    { seed: 29_400, numRuns: 100 },
  );
});
