import fc from "fast-check";
import { expect, test } from "vitest";
import { advance } from "../../../src/rendezvous/machine/advance.js";
import { newJob } from "../../../src/rendezvous/machine/state.js";
import { nodeInfo } from "../script.js";

/** Agents and the machine, with a queue each way on every connection so that messages can be late or repeated. */
class Cluster {
  now = 0;
  agents = [];
  faults = 0;
  outcomes = new Set();
  wakeAt = Number.POSITIVE_INFINITY;

  constructor(settings) {
    this.settings = settings;
    this.job = newJob(settings, { runId: "run", generation: 0, restarts: 0 });
  }

  add(workers, nodeRank) {
    const agent = {
      node: nodeInfo(`n${this.agents.length}`, { workers, nodeRank }),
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
    });
  }

  cut(agent, type = "disconnect") {
    if (agent.down) agent.up.push({ type, nodeId: agent.node.id });
    agent.down = undefined;
    this.faults++;
  }

  report(agent, changes) {
    agent.report = { ...agent.report, ...changes };
    if (agent.down) agent.up.push({ type: "report", nodeId: agent.node.id, report: agent.report });
  }

  hear(agent) {
    const directive = agent.down?.shift();
    if (directive?.kind === "run" && directive.assignment.generation > agent.report.generation) {
      this.report(agent, { generation: directive.assignment.generation, state: "running", failures: [] });
    } else if (directive?.kind === "stop") {
      expect(directive.generation).toBeGreaterThanOrEqual(agent.report.generation);
      this.report(agent, { generation: directive.generation, state: "idle" });
    } else if (directive?.kind === "end") this.outcomes.add(directive.outcome);
    if (directive) agent.last = directive;
  }

  step(events) {
    const before = this.job;
    const snapshot = structuredClone(before);
    const { job, effects, wakeAt } = advance(before, events, this.now);
    expect(before).toEqual(snapshot);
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
    expect(job.restarts).toBeLessThanOrEqual(Math.min(this.settings.maxRestarts, this.faults, job.generation));
    if (before.phase.name === "ended") expect(job.phase).toBe(before.phase);
    if (job.generation > before.generation) this.checkRanks();
    if (job.phase.name === "gathering" || job.phase.name === "stopping") expect(job.waitingFor).toMatch(/waiting/);
  }

  checkRanks() {
    const members = [...this.job.nodes.values()].filter((node) => node.assignment);
    members.sort((a, b) => a.assignment.groupRank - b.assignment.groupRank);
    expect(members.length).toBeGreaterThanOrEqual(this.settings.minNodes);
    expect(members.length).toBeLessThanOrEqual(this.settings.maxNodes);
    let rank = 0;
    for (const [groupRank, { assignment, info }] of members.entries()) {
      expect(assignment).toMatchObject({ groupRank, firstRank: rank, generation: this.job.generation });
      if (members.length === this.settings.maxNodes) expect(info.nodeRank ?? groupRank).toBe(groupRank);
      rank += info.workers;
    }
    for (const { assignment } of members) expect(assignment.worldSize).toBe(rank);
  }

  act([action, pick, amount]) {
    const agent = this.agents[pick % this.agents.length];
    const isRunning = agent?.report.state === "running";
    if (action === "add") this.add(1 + (amount % 3), pick % 3 === 0 ? amount % this.settings.maxNodes : undefined);
    else if (action === "time") this.pass(amount * 100);
    else if (action === "flush") this.flush();
    else if (!agent || agent.dead) return;
    else if (action === "up") this.step(agent.up.splice(0, 1 + (amount % 3)));
    else if (action === "down") this.hear(agent);
    else if (action === "repeat") this.report(agent, {});
    else if (action === "cut") this.cut(agent, amount % 2 ? "disconnect" : "silent");
    else if (action === "connect") this.connect(agent);
    else if (action === "succeed" && isRunning) this.report(agent, { state: "succeeded" });
    else if (action === "fail" && isRunning) {
      this.faults++;
      this.report(agent, { state: "stopping", failures: [{ kind: "worker", host: "h", message: "", time: this.now }] });
    } else if (action === "leave") {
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
      for (const agent of working) this.report(agent, { state: "succeeded" });
      if (working.length > 0 || this.agents.some(({ dead, down }) => !dead && !down)) continue;
      if (this.wakeAt === Number.POSITIVE_INFINITY) return;
      this.pass(this.wakeAt - this.now);
    }
  }
}

const settings = fc
  .record({ minNodes: fc.integer({ min: 1, max: 3 }), room: fc.nat(2), maxRestarts: fc.nat(6) })
  .map(({ room, ...rest }) => ({ ...rest, maxNodes: rest.minNodes + room, lastCallMs: 2000, joinTimeoutMs: 60_000 }));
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
};
const action = fc.constantFrom(...Object.entries(weights).flatMap(([name, weight]) => Array(weight).fill(name)));
const actions = fc.array(fc.tuple(action, fc.nat(50), fc.nat(50)), { maxLength: 80, size: "max" });

test("under any joins, deaths, delays and duplicates, ranks are dense, the budget holds, and the job ends", () => {
  const seen = { succeeded: 0, failed: 0, restarted: 0 };
  fc.assert(
    fc.property(settings, actions, (chosen, steps) => {
      const cluster = new Cluster(chosen);
      for (let node = 0; node < chosen.minNodes; node++) cluster.add(1);
      for (const step of steps) cluster.act(step);
      cluster.runOut();

      const { phase, restarts } = cluster.job;
      expect(phase.name).toBe("ended");
      expect(cluster.outcomes.size).toBeLessThanOrEqual(1);
      for (const agent of cluster.agents) if (!agent.dead) expect(agent.last.outcome).toBe(phase.outcome);
      seen[phase.outcome.status]++;
      if (restarts > 0) seen.restarted++;
    }),
    { seed: 29_400, numRuns: Number(process.env.TSRUN_PROPERTY_RUNS ?? 400) },
  );
  // A run that never reached these cases would prove little.
  expect(Math.min(...Object.values(seen))).toBeGreaterThan(20);
});
