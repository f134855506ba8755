// Each fault strikes one node of a job that is training, waits until the job has dealt with it, and mends the node.
import { renameSync, rmSync, writeFileSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";
import { SILENCE_MS } from "./cluster.js";

function signal(pid, name) {
  try {
    process.kill(pid, name);
  } catch (error) {
    if (error.code !== "ESRCH") throw error;
  }
}

async function replaceAgent(cluster, node, name, after) {
  node.agent.kill(name);
  await node.agent.exited;
  await cluster.training({ after, without: node });
  cluster.startAgent(node);
}

/** Some outages end before anyone notices, and some at just the moment when the others give the node up. */
async function outage({ cluster, node, worker, random }) {
  if (random.uniform() < 0.4) await delay(1.5 * SILENCE_MS * random.uniform());
  else await cluster.training({ after: worker.generation, without: node });
}

export const FAULTS = {
  async "kill a worker"({ cluster, worker }) {
    signal(worker.pid, "SIGKILL");
    await cluster.training({ after: worker.generation });
  },

  "kill an agent": ({ cluster, node, worker }) => replaceAgent(cluster, node, "SIGKILL", worker.generation),

  "kill the hosting agent": ({ cluster, node, worker }) =>
    replaceAgent(cluster, cluster.hostingNode ?? node, "SIGKILL", worker.generation),

  "preempt a node"({ cluster, node, worker }) {
    signal(worker.pid, "SIGTERM");
    return replaceAgent(cluster, node, "SIGTERM", worker.generation);
  },

  async "freeze a node"(strike) {
    const pids = [strike.node.agent.pid, strike.worker.pid];
    for (const pid of pids) signal(pid, "SIGSTOP");
    await outage(strike);
    for (const pid of pids) signal(pid, "SIGCONT");
  },

  async "cut a node off"(strike) {
    strike.node.cutOff();
    await outage(strike);
    strike.node.heal();
  },

  async "stall a node's output"({ cluster, node }) {
    const { stdout, stderr } = node.agent.child;
    const order = cluster.file(`noisy-${node.name}`);
    for (const stream of [stdout, stderr]) stream.pause();
    writeFileSync(order, "");
    await delay(1.5 * SILENCE_MS);
    rmSync(order);
    for (const stream of [stdout, stderr]) stream.resume();
  },

  async "make a node bad"({ cluster, node, worker, index }) {
    const order = cluster.file(`bad-${node.name}`);
    // A code of its own, since one that has come on other nodes would rightly be taken for the script's.
    writeFileSync(`${order}.new`, `${10 + (index % 100)}`);
    renameSync(`${order}.new`, order);
    await cluster.training({ after: worker.generation, without: node });
    rmSync(order);
  },
};
