// Models of real size beside their PyTorch twins, from the same weights and batches.
// `tsx bench/engine.bench.ts resnet-18 lengths` runs only the named parts.
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Report } from "./engine/rank.js";
import { findPython, median, printTable, projectFile } from "./support.js";

interface Job {
  part: string;
  title: string;
  model: string;
  steps: number;
  ranks?: number;
  threads?: number;
}

const JOBS: Job[] = [
  { part: "gpt2-124m", title: "GPT-2 124M", model: "gpt2-124m", steps: 4 },
  { part: "gpt2-384", title: "GPT-2, 384 wide", model: "gpt2-384", steps: 4 },
  { part: "resnet-18", title: "ResNet-18", model: "resnet-18", steps: 4 },
  { part: "ranks", title: "GPT-2, 384 wide, 2 ranks", model: "gpt2-384", steps: 4, ranks: 2 },
  { part: "threads", title: "GPT-2, 384 wide, 2 threads", model: "gpt2-384", steps: 4, threads: 2 },
];
/** Each is longer than the last, which is the worst order for memory. */
const LENGTHS = [96, 128, 160, 192, 224, 256];

const isChosen = (part: string): boolean => process.argv.length <= 2 || process.argv.includes(part);
const python = findPython();
const folder = mkdtempSync(join(tmpdir(), "tsrun-bench-"));

function run([program, ...args]: string[], threads = 1): string {
  const env = {
    ...process.env,
    OMP_NUM_THREADS: String(threads),
    GLOO_SOCKET_IFNAME: "lo",
    PYTHONDONTWRITEBYTECODE: "1",
  };
  return execFileSync(program!, args, { env, encoding: "utf8", stdio: "pipe", timeout: 600_000 });
}

function measure(
  launch: string[],
  { model, steps, threads }: Job,
  lengths: number[] = [],
): Report & { firstStep: number } {
  const weights = python ? join(folder, `${model}.safetensors`) : "";
  const start = Date.now();
  const report: Report = JSON.parse(run([...launch, model, weights, String(steps), ...lengths.map(String)], threads));
  return { ...report, firstStep: (report.firstStepAt - start) / 1000 };
}

function tsrun(ranks = 1): string[] {
  return [
    process.execPath,
    projectFile("dist/tsrun.js"),
    "--nproc-per-node",
    String(ranks),
    projectFile("bench/engine/rank.ts"),
  ];
}

function pytorch(ranks = 1): string[] {
  const torchrun = [
    "-m",
    "torch.distributed.run",
    "--nproc-per-node",
    String(ranks),
    "--standalone",
    "--local-addr",
    "127.0.0.1",
  ];
  return [python!, ...(ranks > 1 ? torchrun : []), projectFile("bench/engine/rank.py")];
}

function checkLosses({ title, model }: Job, ours: number[], theirs: number[]): void {
  // The two draw different dropout masks.
  const tolerance = model === "gpt2-384" ? 1e-2 : 2e-3;
  if (ours.every((loss, step) => Math.abs(loss / theirs[step]! - 1) < tolerance)) return;
  console.error(`${title}: the losses ${ours.join(", ")} do not match PyTorch's ${theirs.join(", ")}`);
  process.exitCode = 1;
}

function compare(job: Job): string[] {
  const ours = measure(tsrun(job.ranks), job);
  const theirs = python ? measure(pytorch(job.ranks), job) : undefined;
  if (theirs) checkLosses(job, ours.losses, theirs.losses);
  const stepMs = ({ milliseconds }: Report): number => median(milliseconds.slice(1));
  const both = (read: (report: typeof ours) => number, digits: number): string =>
    [ours, theirs].flatMap((report) => (report ? read(report).toFixed(digits) : [])).join(" / ");
  return [
    job.title,
    both(stepMs, 0),
    theirs ? `${(stepMs(theirs) / stepMs(ours)).toFixed(2)}×` : "",
    both(({ peakMiB }) => peakMiB, 0),
    theirs ? `${(ours.peakMiB / theirs.peakMiB).toFixed(2)}×` : "",
    both(({ firstStep }) => firstStep, 1),
    both(({ losses }) => losses.at(-1)!, 4),
  ];
}

try {
  if (python) run([...pytorch(), "save", folder]);
  const rows = JOBS.filter(({ part }) => isChosen(part)).map(compare);
  const header = [
    "tsrun / PyTorch",
    "ms a step",
    "Speed",
    "Peak MiB a rank",
    "Memory",
    "First step ends, s",
    "Last loss",
  ];
  if (rows.length > 0) printTable(header, rows);
  if (isChosen("lengths")) {
    const job = { ...JOBS[1]!, steps: LENGTHS.length };
    const [one, six] = [LENGTHS.slice(-1), LENGTHS].map((lengths) => measure(tsrun(), job, lengths).peakMiB) as [
      number,
      number,
    ];
    printTable(
      ["Peak MiB", "One sequence length", "Six", "Ratio"],
      [[job.title, one.toFixed(0), six.toFixed(0), `${(six / one).toFixed(2)}×`]],
    );
  }
} finally {
  rmSync(folder, { recursive: true });
}
