// How long training stands still to save, restore or commit a sharded state, beside one plain copy of it in memory.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { execa } from "execa";
import { printTable, projectFile } from "./support.js";

/** About GPT-2 124M with AdamW's moments. */
const MEBIBYTES = Number(process.env.TSRUN_BENCH_MIB ?? 1424);
const RANKS = 2;

const folder = mkdtempSync(join(tmpdir(), "tsrun-bench-"));
try {
  const job = ["--nproc-per-node", RANKS, projectFile("bench/checkpoint/rank.ts"), folder, MEBIBYTES].map(String);
  const { stdout } = await execa(process.execPath, [projectFile("dist/tsrun.js"), ...job], { timeout: 300_000 });
  const times: [name: string, ms: number][] = JSON.parse(stdout);
  printTable(
    [`${MEBIBYTES} MiB, sharded over ${RANKS} ranks`, "ms", "Times the copy"],
    times.map(([name, ms]) => [name, ms.toFixed(0), (ms / times[0]![1]).toFixed(2)]),
  );
} finally {
  rmSync(folder, { recursive: true, force: true });
}
