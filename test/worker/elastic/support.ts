import { existsSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { readProc } from "../../../src/launcher/read-proc.js";
import { scratchFolder } from "../../support/scratch.js";
import { freePort, startTsrun } from "../../support/tsrun.js";
import { until } from "../../support/until.js";

export const fixture = (name) => fileURLToPath(new URL(`fixtures/${name}`, import.meta.url));

/** Agents of one job that runs the counter fixture, or one that reports as it does. The first hosts the server. */
export async function counterJob(flags, env = {}, script = "counter.ts") {
  const folder = scratchFolder();
  const files = { STOP_FILE: join(folder, "stop"), FAULT_FILE: join(folder, "fault") };
  writeFileSync(files.FAULT_FILE, "");
  const endpoint = ["--rdzv-endpoint", `127.0.0.1:${await freePort()}`];
  const agents = [];
  const records = (event, where = {}) =>
    agents
      .flatMap((agent) => agent.records)
      .filter((record) => Object.entries({ event, ...where }).every(([key, value]) => record[key] === value));
  return {
    records,
    addAgent(workers, ownFlags = []) {
      const conf = ["--rdzv-conf", `last_call_timeout=0,restart_backoff=0,is_host=${agents.length === 0}`];
      const args = [...endpoint, ...conf, ...flags, ...ownFlags, "--nproc-per-node", workers, fixture(script)];
      agents.push(startTsrun(args, { env: { TSRUN_TOKEN: "secret", ...files, ...env } }));
      return agents.at(-1);
    },
    /** Waits until a generation of this size, later than `after`, has committed twice. Gives how each rank entered it. */
    async training(worldSize, after = 0) {
      const find = () => {
        const generation = records("committed", { worldSize }).findLast(
          (record) => record.generation > after,
        )?.generation;
        return records("committed", { generation: generation ?? -1 }).length >= 2 * worldSize && generation;
      };
      const generation = await until(find, `${worldSize} ranks to train after generation ${after}`);
      await until(() => records("entered", { generation }).length === worldSize, "every rank's first line");
      return records("entered", { generation }).sort((a, b) => a.rank - b.rank);
    },
    finish: () => writeFileSync(files.STOP_FILE, ""),
  };
}

/** The steps of the whole checkpoints in a folder. */
export function savedSteps(folder) {
  const names = existsSync(folder) ? readdirSync(folder) : [];
  return names.flatMap((name) => /^step-(\d+)(\.safetensors)?$/.exec(name)?.[1] ?? []).map(Number);
}

export const distinct = (records, key) => [...new Set(records.map((record) => record[key]))];

export function standbyOf({ pid }) {
  const children = readProc(pid, `task/${pid}/children`).split(" ");
  return Number(children.find((child) => readProc(child, "cmdline").startsWith("tsrun-standby")));
}
