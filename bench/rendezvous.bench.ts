// Simulated agents in this process, each with the real client on its own socket, against a server in another.
import { execFileSync, fork } from "node:child_process";
import { once } from "node:events";
import { setTimeout as delay } from "node:timers/promises";
import { RendezvousClient } from "../src/rendezvous/client.js";
import { vitalsIntervalMs } from "../src/rendezvous/monitoring/telemetry.js";
import type { Assignment, Failure } from "../src/rendezvous/protocol.js";
import { median, printTable, projectFile } from "./support.js";

const SIZES = [10, 100, 1000, 10_000];
const REPEATS = 3;
const WORKERS = 8;
const RUNNING_INTERVALS = 2;
const SPARE_DESCRIPTORS = 100;
const token = "benchmark";

interface Round {
  ms: number;
  serverMs: number;
}

const server = fork(projectFile("bench/rendezvous/server.ts"), [token]);
const [port] = await once(server, "message");

async function serverCpuMs(): Promise<number> {
  server.send("cpu");
  return (await once(server, "message"))[0];
}

const crash = (): Failure[] => [{ kind: "worker", host: "bench", exitCode: 1, message: "", time: Date.now() }];

function nextRun(client: RendezvousClient, failures: () => Failure[]): Promise<Assignment> {
  return new Promise((resolve, reject) => {
    client.removeAllListeners("directive").on("directive", (directive) => {
      if (directive.kind === "run") resolve(directive.assignment);
      if (directive.kind === "end") reject(new Error(directive.outcome.reason));
      if (directive.kind !== "stop") return;
      client.report({ generation: directive.generation, state: "idle", failures: failures() });
    });
  });
}

/** From `begin` until every agent has its rank. */
async function timeRound(begin: () => RendezvousClient[], failures = (): Failure[] => []): Promise<Round> {
  const cpuBefore = await serverCpuMs();
  const startedAt = performance.now();
  const assignments = await Promise.all(begin().map((client) => nextRun(client, failures)));
  const ms = performance.now() - startedAt;
  if (assignments.some(({ firstRank }, index) => firstRank !== index * WORKERS)) throw new Error("the ranks are wrong");
  return { ms, serverMs: (await serverCpuMs()) - cpuBefore };
}

/** The share of one core that the server takes while every agent sends the vitals of workers that train. */
async function measureRunning(clients: RendezvousClient[], generation: number): Promise<number> {
  const intervalMs = vitalsIntervalMs(clients.length, clients.length * WORKERS);
  const intervals = Math.max(RUNNING_INTERVALS, Math.ceil(4000 / intervalMs));
  const [cpuBefore, startedAt] = [await serverCpuMs(), performance.now()];
  for (let sent = 1; sent <= intervals; sent++) {
    const totals = { atMs: sent * intervalMs, calls: sent * 10, waitedMs: sent * 50 };
    const metrics = Object.entries({ loss: 1 / sent, samplesPerSecond: 100 });
    const ranks = Array.from({ length: WORKERS }, (_, localRank) => ({
      localRank,
      pid: 1,
      quietMs: 0,
      totals,
      metrics,
    }));
    for (const client of clients) client.observe({ kind: "vitals", generation, ranks });
    await delay(Math.max(startedAt + sent * intervalMs - performance.now(), 0));
  }
  return ((await serverCpuMs()) - cpuBefore) / (performance.now() - startedAt);
}

/** `whileRunning` gets the clients, and their generation, after the last round. */
async function measure(
  agents: number,
  jobId: string,
  whileRunning?: (clients: RendezvousClient[], generation: number) => Promise<void>,
): Promise<Round[]> {
  const size = { minNodes: agents, maxNodes: agents };
  const settings = { ...size, maxRestarts: 2, lastCallMs: 0, joinTimeoutMs: 120_000, backoffMs: 0 };
  const timing = { heartbeatMs: 5000, silenceMs: 15_000, reconnectMs: 60_000 };
  const shared = { server: { host: "127.0.0.1", port }, token, jobId, settings, masterPort: 0, ...timing };
  const clients: RendezvousClient[] = [];
  const connect = (): RendezvousClient[] => {
    for (let nodeRank = 0; nodeRank < agents; nodeRank++) {
      clients.push(new RendezvousClient({ ...shared, node: { workers: WORKERS, role: "default", nodeRank } }));
    }
    return clients;
  };
  const fail = (generation: number) => (): RendezvousClient[] => {
    clients[0]!.report({ generation, state: "stopping", failures: crash() });
    return clients;
  };
  const rounds = [await timeRound(connect), await timeRound(fail(1)), await timeRound(fail(2), crash)];

  await whileRunning?.(clients, rounds.length);
  const ended = Promise.all(clients.map((client) => once(client, "directive")));
  clients[0]!.cancel("measured", 1);
  await ended;
  await Promise.all(clients.map((client) => client.close()));
  return rounds;
}

const descriptors = Number(execFileSync("sh", ["-c", "ulimit -n"], { encoding: "utf8" })) || Number.POSITIVE_INFINITY;
const rows: string[][] = [];
try {
  await measure(500, "warm-up");
  for (const agents of SIZES) {
    if (agents + SPARE_DESCRIPTORS > descriptors) {
      console.log(`${agents} agents are left out: raise ulimit -n from ${descriptors}\n`);
      continue;
    }
    const runs: Round[][] = [];
    let load = "";
    const noteLoad = async (clients: RendezvousClient[], generation: number): Promise<void> => {
      load ||= `${(100 * (await measureRunning(clients, generation))).toFixed(0)}%`;
    };
    for (let repeat = 0; repeat < REPEATS; repeat++) runs.push(await measure(agents, `${agents}-${repeat}`, noteLoad));
    const middle = (round: number, figure: keyof Round): string =>
      median(runs.map((rounds) => rounds[round]![figure])).toFixed(0);
    const rounds = [0, 1, 2].map((round) => `${middle(round, "ms")} (${middle(round, "serverMs")})`);
    rows.push([`${agents}`, ...rounds, load]);
  }
} finally {
  server.disconnect();
}
console.log("Milliseconds until every agent has its rank, with the server's CPU time in brackets.\n");
printTable(
  [
    "Agents",
    "Connect and first round",
    "Round after one failure",
    "Round after a failure on every node",
    "Server's CPU while training",
  ],
  rows,
);
