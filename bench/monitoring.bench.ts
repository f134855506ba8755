// What monitoring adds to training. Runs alternate, and each figure is the median of the pairs' ratios.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { get } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { reportMetrics } from "@tsrun/elastic/worker";
import { median, printTable, projectFile } from "./support.js";

const TRAINING_PAIRS = 12;
const SCRAPE_INTERVAL_MS = 1000;

const folder = mkdtempSync(join(tmpdir(), "tsrun-bench-"));
const env = { ...process.env, NODE_EXTRA_CA_CERTS: undefined, TSRUN_TOKEN: "bench" };
const HANG_TIMEOUT = ["--hang-timeout", "60"];
const EVENT_LOG = ["--event-log", "events.jsonl"];

/** A watched job is read as an open page and Prometheus would read it. */
async function tsrun(args: string[], isWatched: boolean): Promise<void> {
  const agent = spawn(process.execPath, [projectFile("dist/tsrun.js"), ...args], {
    cwd: folder,
    env,
    stdio: ["ignore", "ignore", "pipe"],
    timeout: 120_000,
  });
  let stderr = "";
  agent.stderr.on("data", (chunk) => {
    stderr += chunk;
  });
  const scrape = (): void => {
    const origin = /status page: (\S+)\/#/.exec(stderr)?.[1];
    for (const path of origin ? ["/status.json", "/curves.json?job=bench", "/metrics"] : []) {
      const headers = { authorization: `Bearer ${env.TSRUN_TOKEN}` };
      get(origin + path, { headers }, (response) => response.resume()).on("error", () => {}); // The job may have just ended.
    }
  };
  const scraper = isWatched ? setInterval(scrape, SCRAPE_INTERVAL_MS) : undefined;
  const [exitCode] = await once(agent, "close");
  clearInterval(scraper);
  if (exitCode !== 0) throw new Error(`tsrun ${args.join(" ")} exited with ${exitCode}:\n${stderr}`);
}

async function microsecondsPerSample(flags: string[]): Promise<number> {
  const script = [projectFile("examples/fashion-mnist/train.ts"), "--epochs", "12", "--report", "report.json"];
  await tsrun(["--nproc-per-node", "2", "--rdzv-id", "bench", ...flags, ...script], flags.length > 0);
  return 1e6 / JSON.parse(readFileSync(join(folder, "report.json"), "utf8")).samplesPerSecond;
}

async function compare(
  name: string,
  pairs: number,
  flags: string[],
  measure: (flags: string[]) => Promise<number>,
): Promise<string[]> {
  const [off, on]: [number[], number[]] = [[], []];
  for (let pair = 0; pair < pairs; pair++) {
    for (const side of pair % 2 === 0 ? [off, on] : [on, off]) side.push(await measure(side === on ? flags : []));
  }
  const changes = on.map((time, pair) => 100 * (time / off[pair]! - 1)).sort((a, b) => a - b);
  const percent = (change: number): string => `${change < 0 ? "" : "+"}${change.toFixed(1)}%`;
  const middleHalf = `${percent(changes[pairs >> 2]!)} to ${percent(changes.at(-1 - (pairs >> 2))!)}`;
  return [name, median(off).toFixed(1), median(on).toFixed(1), percent(median(changes)), middleHalf];
}

function nanosecondsPerReport(): number {
  const calls = 2_000_000;
  const began = performance.now();
  for (let step = 0; step < calls; step++) reportMetrics({ loss: 1 / step, samplesPerSecond: step });
  return (1e6 * (performance.now() - began)) / calls;
}

try {
  printTable(
    ["Monitoring", "Off", "On", "Change", "Middle half of the pairs"],
    [
      await compare(
        "Training `mlp` on 2 ranks, both flags, watched (µs a sample)",
        TRAINING_PAIRS,
        [...HANG_TIMEOUT, ...EVENT_LOG],
        microsecondsPerSample,
      ),
    ],
  );
  console.log(`A call of reportMetrics, which both sides make, takes ${nanosecondsPerReport().toFixed(0)} ns.`);
} finally {
  rmSync(folder, { recursive: true, force: true });
}
