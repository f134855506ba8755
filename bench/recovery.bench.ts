// What a fault costs: the pause after kill -9 of one of two workers, beside torchrun; what commits cost; and how much
// throughput is left under repeated kills.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { execa } from "execa";
import { type Job, startJob } from "./recovery/job.js";
import { findPython, median, printTable, projectFile } from "./support.js";

const KILLS = 5;
/** Lets training reach its pace, and a new standby get ready. */
const SETTLE_MS = 3000;
const KILL_EVERY_MS = 5000;
const THROUGHPUT_WINDOW_MS = 10_000;
const THROUGHPUT_JOBS = 5;

const flags = ["--nproc-per-node", "2", "--max-restarts", "100"];
const tsrun = [process.execPath, projectFile("dist/tsrun.js"), "--rdzv-conf=restart_backoff=0", ...flags];
const worker = projectFile("bench/recovery/worker.ts");

async function withJob<T>(command: string[], env: NodeJS.ProcessEnv, measure: (job: Job) => Promise<T>): Promise<T> {
  const folder = mkdtempSync(join(tmpdir(), "tsrun-bench-"));
  const job = startJob(command, { ...env, CHECKPOINT: join(folder, "checkpoint.pt") });
  try {
    await job.nextStep();
    await delay(SETTLE_MS);
    return await measure(job);
  } finally {
    await job.stop();
    rmSync(folder, { recursive: true, force: true });
  }
}

async function medianPauseMs(job: Job): Promise<number> {
  const pauses: number[] = [];
  for (let kill = 0; kill < KILLS; kill++) {
    pauses.push(await job.killAndTimeRecovery());
    await delay(SETTLE_MS);
  }
  return median(pauses);
}

async function stepsPerSecond(job: Job, withKills: boolean): Promise<number> {
  const first = await job.nextStep();
  for (let elapsed = KILL_EVERY_MS; elapsed <= THROUGHPUT_WINDOW_MS; elapsed += KILL_EVERY_MS) {
    if (withKills) await job.killAndTimeRecovery();
    await delay(first.time + elapsed - performance.now());
  }
  const last = await job.nextStep();
  return (1000 * (last.step - first.step)) / (last.time - first.time);
}

const pauses: [string, number][] = [
  ["tsrun", await withJob([...tsrun, worker], {}, medianPauseMs)],
  ["tsrun, no standby", await withJob([...tsrun, worker], { TSRUN_STANDBY: "0" }, medianPauseMs)],
];
const python = findPython();
let torchrunMs: number | undefined;
if (python) {
  const torchrun = [python, "-m", "torch.distributed.run", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"];
  const command = [...torchrun, "--local-addr=127.0.0.1", ...flags, projectFile("bench/recovery/worker.py")];
  const env = { GLOO_SOCKET_IFNAME: "lo", TORCH_DISABLE_SHARE_RDZV_TCP_STORE: "1" };
  torchrunMs = await withJob(command, env, medianPauseMs);
  pauses.push(["torchrun", torchrunMs]);
}
printTable(
  ["From kill -9 to the next step of convnet", "ms", "Share of torchrun's"],
  pauses.map(([name, ms]) => [name, ms.toFixed(0), torchrunMs ? (ms / torchrunMs).toFixed(3) : ""]),
);

// The machine's speed drifts, so each job is compared with itself, just before its first kill.
const sharesKept: number[] = [];
while (sharesKept.length < THROUGHPUT_JOBS) {
  await withJob([...tsrun, worker], {}, async (job) => {
    const calm = await stepsPerSecond(job, false);
    sharesKept.push((await stepsPerSecond(job, true)) / calm);
  });
}
const { stdout } = await execa(tsrun[0]!, [...tsrun.slice(1), worker, "commit-cost"], { timeout: 300_000 });
const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;
printTable(
  ["convnet on 2 ranks", "Share of throughput"],
  [
    ["Lost to a commit after every step", percent(Number(stdout))],
    ["Kept with one kill every 5 s", percent(median(sharesKept))],
  ],
);
