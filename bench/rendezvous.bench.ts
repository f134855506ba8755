// Simulated agents in this process, each with the real client on its own socket, against a server in another.
import { execFileSync, fork } from "node:child_process";
import { once } from "node:events";
import { RendezvousClient } from "../src/rendezvous/client.js";
import type { Assignment, Failure } from "../src/rendezvous/protocol.js";
import { median, printTable, projectFile } from "./support.js";

const SIZES = [10, 100, 1000, 10_000];
const REPEATS = 3;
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
  if (assignments.some(({ firstRank }, index) => firstRank !== index)) throw new Error("the ranks are wrong");
  return { ms, serverMs: (await serverCpuMs()) - cpuBefore };
}

async function measure(agents: number, jobId: string): Promise<Round[]> {
  const size = { minNodes: agents, maxNodes: agents };
  const settings = { ...size, maxRestarts: 2, lastCallMs: 0, joinTimeoutMs: 120_000, backoffMs: 0 };
  const timing = { heartbeatMs: 5000, silenceMs: 15_000, reconnectMs: 60_000 };
  const shared = { server: { host: "127.0.0.1", port }, token, jobId, settings, masterPort: 0, ...timing };
  const clients: RendezvousClient[] = [];
  const connect = (): RendezvousClient[] => {
    for (let nodeRank = 0; nodeRank < agents; nodeRank++) {
      clients.push(new RendezvousClient({ ...shared, node: { workers: 1, role: "default", nodeRank } }));
    }
    return clients;
  };
  const fail = (generation: number) => (): RendezvousClient[] => {
    clients[0]!.report({ generation, state: "stopping", failures: crash() });
    return clients;
  };
  const rounds = [await timeRound(connect), await timeRound(fail(1)), await timeRound(fail(2), crash)];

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
    for (let repeat = 0; repeat < REPEATS; repeat++) runs.push(await measure(agents, `${agents}-${repeat}`));
    const middle = (round: number, figure: keyof Round): string =>
      median(runs.map((rounds) => rounds[round]![figure])).toFixed(0);
    rows.push([`${agents}`, ...[0, 1, 2].map((round) => `${middle(round, "ms")} (${middle(round, "serverMs")})`)]);
  }
} finally {
  server.disconnect();
}
console.log("Milliseconds until every agent has its rank, with the server's CPU time in brackets.\n");
printTable(
  ["Agents", "Connect and first round", "Round after one failure", "Round after a failure on every node"],
  rows,
);
