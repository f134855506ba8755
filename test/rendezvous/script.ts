import { expect } from "vitest";
import { advance } from "../../src/rendezvous/machine/advance.js";
import { newJob } from "../../src/rendezvous/machine/state.js";

export const defaultSettings = { minNodes: 2, maxNodes: 2, maxRestarts: 1, lastCallMs: 30_000, joinTimeoutMs: 600_000 };

export function nodeInfo(id, overrides = {}) {
  const addresses = { address: "192.0.2.1", addressIsFixed: false, serverAddress: "192.0.2.1" };
  return {
    id,
    host: id,
    pid: 1,
    workers: 1,
    role: "default",
    command: "train",
    silenceMs: 15_000,
    ...addresses,
    ...overrides,
  };
}

function summarise(effect) {
  if (effect.type === "refuse") return `${effect.nodeId} refused: ${effect.reason}`;
  if (effect.type === "admit") return effect.notices.map((notice) => `${effect.nodeId} notice: ${notice}`);
  if (effect.type === "record" && ["setAside", "readmitted"].includes(effect.milestone.type)) {
    return `${effect.nodeId} ${effect.milestone.cause ?? "readmitted"}`;
  }
  if (effect.type !== "direct") return [];
  const { nodeId, directive } = effect;
  if (directive.kind === "check") return `${nodeId} check`;
  if (directive.setAside && directive.kind === "wait") return `${nodeId} out`;
  if (directive.kind === "wait") return `${nodeId} ${directive.spare ? "spare" : "wait"}`;
  if (directive.kind === "stop") return `${nodeId} stop ${directive.cause}`;
  if (directive.kind === "end") return `${nodeId} ${directive.outcome.status} ${directive.outcome.exitCode}`;
  const { generation, firstRank, worldSize, restarts } = directive.assignment;
  return `${nodeId} run g${generation} rank ${firstRank}/${worldSize} restarts ${restarts}`;
}

/** Drives the machine by hand. Each action returns what the nodes were told, one line each. */
export function script(overrides = {}) {
  const settings = { ...defaultSettings, ...overrides };
  let job = newJob(settings, { runId: "run", generation: 0, restarts: 0 });
  let now = 0;
  const send = (...events) => {
    const step = advance(job, events, now);
    job = step.job;
    return step.effects.flatMap(summarise);
  };
  const report = (nodeId, state, failures = [], rest = {}) =>
    send({
      type: "report",
      nodeId,
      report: { generation: job.generation, state, failures, masterPort: 1234, ...rest },
    });
  const fresh = { generation: 0, state: "idle", failures: [], masterPort: 1234 };
  return {
    job: () => job,
    send,
    report,
    join: (id, node = {}, rest = {}) =>
      send({ type: "join", node: nodeInfo(id, node), settings, report: fresh, leaving: false, ...rest }),
    fail: (id, failure = {}) => report(id, "idle", [{ kind: "worker", host: id, message: "", time: now, ...failure }]),
    idle: (...ids) => ids.flatMap((id) => report(id, "idle")),
    /** Answers the `check` that the node was last sent. */
    health(nodeId, fault = undefined) {
      const { report, told } = job.nodes.get(nodeId);
      const health = { round: told.round ?? report.health.round, fault };
      return send({ type: "report", nodeId, report: { ...report, health } });
    },
    members: () => [...job.nodes].filter(([, node]) => node.assignment).map(([id]) => id),
    disconnect: (nodeId) => send({ type: "disconnect", nodeId }),
    pass(seconds) {
      now += seconds * 1000;
      return send();
    },
  };
}

/** A job whose first generation runs on these nodes. */
export function running(ids, settings = {}) {
  const s = script({ minNodes: ids.length, maxNodes: ids.length, ...settings });
  for (const id of ids) s.join(id);
  if (s.job().phase.name !== "running" || s.members().length < ids.length) s.pass(30);
  expect(s.members()).toEqual(ids);
  return s;
}
