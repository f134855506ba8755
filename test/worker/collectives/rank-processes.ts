import { pathToFileURL } from "node:url";
import { packageFile } from "../../../src/package-file.js";
import { jobEnvironments } from "../../support/ranks.js";
import { Program, writeScript } from "../../support/tsrun.js";

/** A worker script. Its body can use a few of the package's exports, `fs`, `say(record)`, `block(ms)` and `forever()`. */
export function workerScript(body) {
  const prelude = `
    import fs from "node:fs";
    import { initProcessGroup, initRpc, ProgressBar } from "${pathToFileURL(packageFile("dist/worker.js"))}";
    const say = (record) => fs.writeSync(1, JSON.stringify(record) + "\\n");
    const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
    const forever = () => new Promise(() => setInterval(() => {}, 1000));`;
  return writeScript("worker.mjs", `${prelude}\n${body}`);
}

/** Starts a process for each rank, with no agent to stop any of them. Each has joined as `group`. */
export async function startRanks(worldSize, envOf, body, wrapper = []) {
  const script = workerScript(`const group = await initProcessGroup();\n${body}`);
  const environments = await jobEnvironments(worldSize, envOf);
  return environments.map((env) => new Program([...wrapper, process.execPath, script], { env }));
}

export function exitCodes(programs) {
  return Promise.all(programs.map(({ exited }) => exited));
}
