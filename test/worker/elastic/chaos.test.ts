// `npm run chaos` strikes 200 times. TSRUN_CHAOS_FAULTS and TSRUN_CHAOS_SEED choose another run.
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { expect, test } from "vitest";
import { readProc } from "../../../src/launcher/read-proc.js";
import { packageFile } from "../../../src/package-file.js";
import { Random } from "../../../src/worker/data/random.js";
import { scratchFolder } from "../../support/scratch.js";
import { freePort, isAlive, Program, startTsrun } from "../../support/tsrun.js";
import { until } from "../../support/until.js";
import { distinct, fixture } from "./support.js";

const FAULTS = Number(process.env.TSRUN_CHAOS_FAULTS ?? 6);
const SEED = Number(process.env.TSRUN_CHAOS_SEED ?? 1);
const WORLD_SIZE = 3;
const CONF = "is_host=0,restart_backoff=0,set_aside_after=0";

/** Every live process that inherited `folder` in its environment, whoever started it. */
function processesOf(folder) {
  return readdirSync("/proc").filter((pid) => /^\d+$/.test(pid) && readProc(pid, "environ").includes(folder));
}

async function startCluster() {
  const port = await freePort();
  const command = [process.execPath, packageFile("dist/tsrunctl.js"), "serve", "--endpoint", `127.0.0.1:${port}`];
  new Program(command, { env: { TSRUN_TOKEN: "secret" } });
  return (jobId, nodeRank, env) => {
    const meeting = ["--rdzv-endpoint", `127.0.0.1:${port}`, "--rdzv-id", jobId, "--rdzv-conf", CONF];
    const node = ["--nnodes", 2, "--node-rank", nodeRank, "--nproc-per-node", 2 - nodeRank];
    // Losing both copies of a shard before the first checkpoint costs further restarts.
    const args = [...meeting, ...node, "--max-restarts", FAULTS * (env.SHARD ? WORLD_SIZE : 1), fixture("model.ts")];
    return startTsrun(args, { env: { TSRUN_TOKEN: "secret", ...env } });
  };
}

test.runIf(process.platform === "linux").each([
  ["unsharded", ""],
  ["sharded parameters", "parameters"],
])(
  `%s: ${FAULTS} faults (seed ${SEED}) change nothing in the weights, and leave no process behind`,
  { timeout: 120_000 + FAULTS * 10_000 },
  async (_, SHARD) => {
    const random = new Random(SEED);
    const startAgent = await startCluster();
    const folder = scratchFolder();
    const env = { STOP_FILE: join(folder, "stop"), CHECKPOINTS: join(folder, "checkpoints"), SHARD };
    const agents = [0, 1].map((nodeRank) => startAgent("chaos", nodeRank, env));
    const everyAgent = [...agents];
    const records = (event, among = everyAgent) =>
      among.flatMap((agent) => agent.records).filter((record) => record.event === event);
    const liveWorkers = () => distinct(records("started", agents), "pid").filter(isAlive);
    const isWhole = () => distinct(records("training", agents), "pid").filter(isAlive).length === WORLD_SIZE;

    const strikes = { worker: 0, SIGKILL: 0, SIGTERM: 0 };
    await until(isWhole, "training to begin");
    for (let fault = 0; fault < FAULTS; fault++) {
      // Half of the faults fall in steady training, and the rest wherever the last recovery has got to.
      if (random.uniform() < 0.5) await until(isWhole, `recovery from fault ${fault}`);
      await delay(600 * random.uniform());
      const kind = ["worker", "worker", "SIGKILL", "worker", "SIGTERM"][random.integer(5)];
      strikes[kind]++;
      if (kind === "worker") {
        const workers = await until(() => liveWorkers().length > 0 && liveWorkers(), "a worker to kill");
        const victim = workers[Math.floor(random.uniform() * workers.length)];
        try {
          process.kill(victim, "SIGKILL");
        } catch (error) {
          expect(error.code).toBe("ESRCH");
        }
        await until(() => !isAlive(victim), "the worker to die");
        continue;
      }
      const nodeRank = random.integer(2);
      expect(agents[nodeRank].hasExited).toBe(false);
      agents[nodeRank].kill(kind);
      await agents[nodeRank].exited;
      agents[nodeRank] = startAgent("chaos", nodeRank, env);
      everyAgent.push(agents[nodeRank]);
    }
    await until(isWhole, "the last recovery");
    writeFileSync(env.STOP_FILE, "");
    expect(await Promise.all(agents.map((agent) => agent.exited))).toEqual([0, 0]);
    await until(
      () => processesOf(folder).length === 0,
      () => `the end of processes ${processesOf(folder)}`,
    );

    const entries = records("entered");
    const steps = distinct(entries, "step");
    for (const step of steps)
      expect(
        distinct(
          entries.filter((entry) => entry.step === step),
          "hash",
        ),
      ).toHaveLength(1);
    const [{ step, hash }] = records("done");
    expect(steps.length).toBeGreaterThan(1);
    const undisturbed = [0, 1].map((nodeRank) => startAgent("calm", nodeRank, { STEPS: String(step), SHARD }));
    expect(await Promise.all(undisturbed.map((agent) => agent.exited))).toEqual([0, 0]);
    const endings = [...records("done"), ...records("done", undisturbed)];
    expect(endings.map((ending) => [ending.step, ending.hash])).toEqual(Array(2 * WORLD_SIZE).fill([step, hash]));
    console.log(
      `${JSON.stringify(strikes)}: ${distinct(entries, "generation").length} generations trained, ${step} steps`,
    );
  },
);
