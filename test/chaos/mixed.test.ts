// `npm run chaos` strikes 200 times. TSRUN_CHAOS_FAULTS and TSRUN_CHAOS_SEED choose another run.
import { setTimeout as delay } from "node:timers/promises";
import { expect, test } from "vitest";
import { Random } from "../../src/worker/data/random.js";
import { describeWith } from "../support/peers.js";
import { until } from "../support/until.js";
import { Cluster, MAX_NODES, SAMPLES } from "./cluster.js";
import { FAULTS } from "./faults.js";

const KINDS = Object.keys(FAULTS);
const COUNT = Number(process.env.TSRUN_CHAOS_FAULTS ?? KINDS.length);
const SEED = Number(process.env.TSRUN_CHAOS_SEED ?? 1);

/** Waits until the job trains at its full size. */
async function whole(cluster) {
  const isWhole = async () => (await cluster.training()).length === MAX_NODES;
  for (let tries = 0; tries < 60; tries++) {
    if (await until(isWhole, "every node", 1500).catch(() => false)) return;
    await cluster.readmitAll();
  }
  throw new Error(`the job does not grow back to ${MAX_NODES} nodes`);
}

/** Holds the workers' journal against the state with which the job ended. */
function checkJournal(entries) {
  const { steps, epochs, sum, generations } = entries.findLast(({ event }) => event === "done");
  const isKept = ({ generation, step }) =>
    step < steps && generation === generations.findLast(({ from }) => from <= step).generation;
  expect(entries.filter((entry) => entry.event === "committed" && !isKept(entry))).toEqual([]);

  const used = Array.from({ length: epochs }, () => []);
  for (const entry of entries) if (entry.event === "took" && isKept(entry)) used[entry.epoch].push(...entry.samples);
  const everySample = Array.from({ length: SAMPLES }, (_, sample) => sample);
  for (const samples of used) expect(samples.sort((a, b) => a - b)).toEqual(everySample);
  expect(sum).toBe((epochs * SAMPLES * (SAMPLES - 1)) / 2);
  return { steps, epochs, generations: generations.at(-1).generation };
}

describeWith(["namespaces", "root", "etcd"], "a job on four hosts under etcd", () => {
  test(`outlasts ${COUNT} mixed faults (seed ${SEED}), uses every sample once an epoch, and leaves no process`, {
    timeout: 240_000 + COUNT * 20_000,
  }, async ({ annotate }) => {
    const random = new Random(SEED);
    const cluster = await Cluster.start();
    await whole(cluster);
    let deck = [];
    for (let index = 0; index < COUNT; index++) {
      // Every kind comes once in each round. Half of the faults fall while the last victim is still coming back.
      if (deck.length === 0) deck = Array.from(random.permutation(KINDS.length), (place) => KINDS[place]);
      const kind = deck.pop();
      if (random.uniform() < 0.5 || kind === "make a node bad") await whole(cluster);
      const workers = await cluster.training();
      const worker = workers[Math.floor(random.uniform() * workers.length)];
      const node = cluster.nodes.find(({ name }) => name === worker.host);
      await delay(60 * random.uniform());
      await FAULTS[kind]({ cluster, node, worker, random, index }).catch((cause) => {
        throw new Error(`after fault ${index} ("${kind}" on ${node.name}): ${cause.message}`, { cause });
      });
    }
    await whole(cluster);
    await Promise.all(cluster.nodes.map(({ agent }) => until(() => agent.statusPage, "the last agent to join")));
    expect(await cluster.finish()).toEqual([0, 0, 0, 0]);
    await until(
      () => cluster.processes().length === 0,
      () => `the end of processes ${cluster.processes()}`,
    );

    const figures = checkJournal(cluster.entries);
    const count = (pattern) => cluster.agents.flatMap((agent) => agent.matches(pattern)).length;
    const elections = count("elected to host");
    if (COUNT >= KINDS.length) expect([elections > 1, count("this node is set aside") > 0]).toEqual([true, true]);
    await annotate(JSON.stringify({ ...figures, elections }));
  });
});
