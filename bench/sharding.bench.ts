// GPT-2 124M with sharded parameters beside PyTorch's FSDP2, and a rank's memory with each kind of sharding.
// `tsx bench/sharding.bench.ts fsdp` or `memory` runs one part, and `small` swaps in the 384-wide model.
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { drawMemoryChart } from "./sharding/chart.js";
import type { Report } from "./sharding/rank.js";
import { findPython, median, printTable, projectFile } from "./support.js";

const RANKS = 4;
const STEPS = 3;
const RANK_COUNTS = [1, 2, RANKS];
const CHART = "docs/images/sharding-memory.svg";

const isSmall = process.argv.includes("small");
const parts = ["fsdp", "memory"].filter((part) => process.argv.includes(part));
const isChosen = (part: string): boolean => parts.length === 0 || parts.includes(part);
const [model, title] = isSmall ? ["gpt2-384", "GPT-2, 384 wide"] : ["gpt2-124m", "GPT-2 124M"];
const python = findPython();
const folder = mkdtempSync(join(tmpdir(), "tsrun-bench-"));
const weights = python ? join(folder, "weights.safetensors") : "";

function run(program: string, args: (string | number)[]): string {
  const forPython = { GLOO_SOCKET_IFNAME: "lo", PYTHONDONTWRITEBYTECODE: "1", PYTHONPATH: projectFile("bench/engine") };
  const env = { ...process.env, ...forPython, OMP_NUM_THREADS: "1" };
  return execFileSync(program, args.map(String), { env, encoding: "utf8", stdio: "pipe", timeout: 900_000 });
}

function tsrun(ranks: number, steps: number, shard: string): Report {
  const job = [projectFile("dist/tsrun.js"), "--nproc-per-node", ranks, projectFile("bench/sharding/rank.ts")];
  return JSON.parse(run(process.execPath, [...job, model, weights, steps, shard]));
}

function fsdp(): Report {
  const torchrun = [
    "-m",
    "torch.distributed.run",
    "--nproc-per-node",
    RANKS,
    "--standalone",
    "--local-addr",
    "127.0.0.1",
  ];
  return JSON.parse(run(python!, [...torchrun, projectFile("bench/sharding/fsdp.py"), model, weights, STEPS]));
}

function compare(ours: Report): void {
  const theirs = python ? fsdp() : undefined;
  if (theirs && !ours.losses.every((loss, step) => Math.abs(loss / theirs.losses[step]! - 1) < 2e-3)) {
    console.error(`the losses ${ours.losses.join(", ")} do not match FSDP2's ${theirs.losses.join(", ")}`);
    process.exitCode = 1;
  }
  const stepMs = ({ milliseconds }: Report): number => median(milliseconds.slice(1));
  const row = (name: string, report: Report): string[] => [
    name,
    stepMs(report).toFixed(0),
    theirs ? `${(stepMs(theirs) / stepMs(report)).toFixed(2)}×` : "",
    report.peakMiB.toFixed(0),
    theirs ? `${(report.peakMiB / theirs.peakMiB).toFixed(2)}×` : "",
    report.losses.at(-1)!.toFixed(4),
  ];
  printTable(
    [`${title} on ${RANKS} ranks`, "ms a step", "Speed", "Peak MiB a rank", "Memory", "Last loss"],
    [...(theirs ? [row("FSDP2 on Gloo", theirs)] : []), row('tsrun, `shard: "parameters"`', ours)],
  );
}

/** One step is enough, since it allocates everything that later ones use. */
function memory(fullySharded: Report): void {
  const series = ["none", "optimizer", "gradients", "parameters"].map((shard) => ({
    name: shard === "none" ? "no sharding" : `shard: "${shard}"`,
    mebibytes: RANK_COUNTS.map(
      (ranks) => (shard === "parameters" && ranks === RANKS ? fullySharded : tsrun(ranks, 1, shard)).peakMiB,
    ),
  }));
  printTable(
    ["Peak MiB a rank", ...RANK_COUNTS.map((ranks) => (ranks === 1 ? "1 rank" : `${ranks} ranks`))],
    series.map(({ name, mebibytes }) => [name, ...mebibytes.map(Math.round)]),
  );
  const path = isSmall ? join(tmpdir(), "sharding-memory.svg") : projectFile(CHART);
  writeFileSync(path, drawMemoryChart(`Peak MiB a rank, training ${title} with AdamW`, RANK_COUNTS, series));
  console.log(`The chart is in ${path}\n`);
}

try {
  if (python) run(python, [projectFile("bench/sharding/fsdp.py"), model, weights]);
  const ours = tsrun(RANKS, STEPS, "parameters");
  if (isChosen("fsdp")) compare(ours);
  if (isChosen("memory")) memory(ours);
} finally {
  rmSync(folder, { recursive: true });
}
