// What a PyTorch job gets and pays: the pause after kill -9 of one of two DDP workers, beside torchrun; the memory of
// the standbys that shorten it; and the cost of our module in each worker. It reads /proc, so it needs Linux.
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { type Job, startJob } from "./recovery/job.js";
import { findPython, median, printTable, projectFile } from "./support.js";

const KILLS = 3;
const ROUNDS = 6;
const WINDOW_MS = 3000;
const POLL_MS = 500;
const READY_WITHIN_MS = 120_000;

const python = findPython() ?? process.exit(0);
const script = projectFile("bench/recovery/worker.py");
const flags = ["--nproc-per-node", "2", "--max-restarts", "100"];
const tsrun = [process.execPath, projectFile("dist/tsrun.js"), ...flags, "--rdzv-conf", "restart_backoff=0"];
const torchrun = [python, "-m", "torch.distributed.run", ...flags];
const onLoopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"];

const proc = (path: string): string => readFileSync(`/proc/${path}`, "utf8");
const field = (path: string, name: string): string => new RegExp(`^${name}:\\s*(\\w+)`, "m").exec(proc(path))![1]!;
const cpuMsOf = (thread: string): number => Number(proc(`${thread}/schedstat`).split(" ")[0]) / 1e6;

async function withJob<T>(launcher: string[], measure: (job: Job) => Promise<T>): Promise<T> {
  const folder = mkdtempSync(join(tmpdir(), "tsrun-bench-"));
  const env = { PYTHON_EXEC: python, GLOO_SOCKET_IFNAME: "lo", TORCH_DISABLE_SHARE_RDZV_TCP_STORE: "1" };
  const job = startJob([...launcher, script], { ...env, CHECKPOINT: join(folder, "checkpoint.pt") });
  try {
    return await measure(job);
  } finally {
    await job.stop();
    rmSync(folder, { recursive: true, force: true });
  }
}

/** The pids of both standbys, once they have stopped importing. Unlike a worker, a standby then uses no CPU. */
async function readyStandbys(job: Job): Promise<string[]> {
  const agent = field(`${(await job.nextStep()).pid}/status`, "PPid");
  for (const end = performance.now() + READY_WITHIN_MS; performance.now() < end; ) {
    const children = proc(`${agent}/task/${agent}/children`).trim().split(" ");
    const pythons = children.filter((pid) => proc(`${pid}/cmdline`).includes(script));
    const before = pythons.map(cpuMsOf);
    await delay(POLL_MS);
    const idle = pythons.filter((pid, index) => cpuMsOf(pid) === before[index]);
    if (idle.length === 2) return idle;
  }
  throw new Error("the standbys did not get ready");
}

async function medianPauseMs(job: Job, settle: () => Promise<unknown> = () => delay(1000)): Promise<number> {
  const pauses: number[] = [];
  await job.nextStep();
  for (let kill = 0; kill < KILLS; kill++) {
    await settle();
    pauses.push(await job.killAndTimeRecovery());
  }
  return median(pauses);
}

/** Our thread is the one that blocks nearly every signal. */
async function pace(job: Job): Promise<{ stepsPerSecond: number; threadShare: number }> {
  const { pid } = await job.nextStep();
  await delay(1000);
  const threads = readdirSync(`/proc/${pid}/task`).map((id) => `${pid}/task/${id}`);
  const ours = threads.filter((thread) => field(`${thread}/status`, "SigBlk").startsWith("fffffff"));
  const spentMs = (): number => ours.reduce((total, thread) => total + cpuMsOf(thread), 0);
  const [first, before] = [await job.nextStep(), spentMs()];
  await delay(WINDOW_MS);
  const last = await job.nextStep();
  const spanMs = last.time - first.time;
  return { stepsPerSecond: (1000 * (last.step - first.step)) / spanMs, threadShare: (spentMs() - before) / spanMs };
}

let standbyMiB = { resident: 0, own: 0 };
const warmMs = await withJob([...tsrun, "--warm-restart"], (job) =>
  medianPauseMs(job, async () => {
    const [pid] = await readyStandbys(job);
    const mebibytes = (name: string): number => Number(field(`${pid}/smaps_rollup`, name)) / 1024;
    standbyMiB = { resident: mebibytes("Rss"), own: mebibytes("Private_Dirty") + mebibytes("Private_Clean") };
  }),
);
const coldMs = await withJob(tsrun, medianPauseMs);
const torchrunMs = await withJob([...torchrun, ...onLoopback], medianPauseMs);
const pauses = { "tsrun --warm-restart": warmMs, tsrun: coldMs, torchrun: torchrunMs };
printTable(
  ["From kill -9 to the next DDP step", "ms", "Times faster than torchrun"],
  Object.entries(pauses).map(([name, ms]) => [name, ms.toFixed(0), (torchrunMs / ms).toFixed(1)]),
);
printTable(
  ["Each standby's memory", "MiB"],
  [
    ["Resident", standbyMiB.resident.toFixed(0)],
    ["Not shared with other processes", standbyMiB.own.toFixed(0)],
  ],
);

const [monitored, plain]: Awaited<ReturnType<typeof pace>>[][] = [[], []];
for (let round = 0; round < ROUNDS; round++) {
  for (const side of round % 2 === 0 ? [plain, monitored] : [monitored, plain]) {
    side!.push(await withJob(side === plain ? [...tsrun, "--no-python-monitor"] : tsrun, pace));
  }
}
printTable(
  ["Our module in a DDP job", "Steps a second, in each round", "Its thread's share of a worker's time"],
  Object.entries({ On: monitored!, Off: plain! }).map(([name, rounds]) => [
    name,
    rounds.map(({ stepsPerSecond }) => stepsPerSecond.toFixed(1)).join(", "),
    `${(100 * median(rounds.map(({ threadShare }) => threadShare))).toFixed(2)}%`,
  ]),
);
