// All-reduce, all-gather and reduce-scatter of float32 values, beside Gloo and Open MPI. The size is that of the longer
// array, and every rank checks every element of every result.
// A batch is a barrier, then calls back to back on separate arrays. Its time is that of the slowest rank, and the figure
// is the median over batches, leaving out the first fifth. Small calls run for a while first, so that V8 has compiled them.
//   BENCH_CHART=1      also writes docs/images/collectives.svg
//   BENCH_RANKS=2,4    the numbers of ranks
//   BENCH_ONLY=REGEX   the contestants
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { drawChart, formatBytes, formatDuration, type Panel } from "./collectives/chart.js";
import { type Contestant, findContestants, NAMES } from "./collectives/contestants.js";
import { median, printTable, projectFile } from "./support.js";

const [KiB, MiB] = [2 ** 10, 2 ** 20];
const OPERATIONS = ["allReduce", "allGather", "reduceScatter"];

/** Bytes, calls in a batch, and batches. */
const WORK: [number, number, number][] = [
  [KiB, 50, 40],
  [16 * KiB, 25, 40],
  [256 * KiB, 16, 30],
  [MiB, 8, 20],
  [4 * MiB, 2, 20],
  [25 * MiB, 1, 10],
  [128 * MiB, 1, 3],
];
const SIZES = WORK.map(([bytes]) => bytes);

/** For each operation, the seconds that a call of each size takes. */
function measure({ name, command, env, warmUpBatches = 0 }: Contestant, ranks: number): number[][] {
  // Gloo takes milliseconds for the smallest call, so it gets fewer of them.
  const share = name === NAMES.gloo ? 1 / 8 : 1;
  // V8 compiles each operation's path while it runs, so the first size of each is run twice, and timed the second time.
  const work = OPERATIONS.flatMap((operation) => [
    [operation, KiB, 50, Math.max(1, warmUpBatches)].join(":"),
    ...WORK.map(([bytes, calls, batches]) => {
      const count = bytes === KiB ? Math.max(share * batches, warmUpBatches) : share * batches;
      return [operation, bytes, calls, Math.max(3, Math.ceil(count))].join(":");
    }),
  ]);
  const [program, ...args] = [...command(ranks), ...work];
  const output = execFileSync(program!, args, { env: { ...process.env, ...env }, stdio: "pipe", timeout: 600_000 });
  const medians = [...output.toString().matchAll(/seconds (.*)/g)].map(([, numbers]) => {
    const batches = numbers!.split(" ").map(Number);
    return median(batches.slice(Math.ceil(batches.length / 5)));
  });
  if (medians.length !== work.length) throw new Error(`${name} reported ${medians.length} of ${work.length} sizes`);
  return OPERATIONS.map((_, index) => medians.slice(index * (SIZES.length + 1) + 1).slice(0, SIZES.length));
}

function printTimes({ title, lines }: Panel): void {
  const peerOf: Record<string, string> = { [NAMES.shm]: NAMES.mpiShm, [NAMES.tcp]: NAMES.mpiTcp };
  const cell = (name: string, seconds: number, place: number): string => {
    const peer = lines.find(({ contestant }) => contestant.name === peerOf[name])?.seconds[place];
    return formatDuration(seconds) + (peer ? ` (${Number((peer / seconds).toPrecision(2))}×)` : "");
  };
  printTable(
    [`${title} (speed-up over Open MPI)`, ...lines.map(({ contestant }) => contestant.name)],
    SIZES.map((bytes, place) => [
      formatBytes(bytes),
      ...lines.map(({ contestant, seconds }) => cell(contestant.name, seconds[place]!, place)),
    ]),
  );
}

const scratch = mkdtempSync(join(tmpdir(), "tsrun-bench-"));
try {
  const contestants = findContestants(scratch).filter(({ name }) => name.match(process.env.BENCH_ONLY ?? ""));
  const rows = (process.env.BENCH_RANKS ?? "2,4").split(",").map((ranks) => {
    const results = contestants.map((contestant) => measure(contestant, Number(ranks)));
    const panels = OPERATIONS.map((operation, index) => ({
      title: `${operation}, ${ranks} ranks`,
      lines: contestants.map((contestant, place) => ({ contestant, seconds: results[place]![index]! })),
    }));
    panels.forEach(printTimes);
    return panels;
  });
  if (process.env.BENCH_CHART === "1")
    writeFileSync(projectFile("docs/images/collectives.svg"), drawChart(SIZES, rows));
} finally {
  rmSync(scratch, { recursive: true });
}
