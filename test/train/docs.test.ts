import { mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { expect, test } from "vitest";
import { packageFile } from "../../src/package-file.js";
import { describeWith, python } from "../support/peers.js";
import { scratchFolder } from "../support/scratch.js";
import { runTsrun, writeScript } from "../support/tsrun.js";

function samplesIn(page, language) {
  const text = readFileSync(packageFile(`docs/${page}.md`), "utf8");
  return Array.from(text.matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, "gms")), ([, code]) => code);
}

/** Runs a page's samples on two ranks, in a folder that has the package, and gives that folder. */
async function runSamples(page) {
  const cwd = scratchFolder();
  mkdirSync(join(cwd, "node_modules/@tsrun"), { recursive: true });
  symlinkSync(packageFile(""), join(cwd, "node_modules/@tsrun/elastic"));
  const samples = samplesIn(page, "ts");
  expect(samples).not.toEqual([]);
  for (const sample of samples) {
    const job = await runTsrun(["--nproc-per-node", 2, writeScript("sample.ts", sample, cwd)], { cwd });
    expect([job.exitCode, job.stdout]).toEqual([0, expect.stringMatching(/\w/)]);
  }
  return cwd;
}

test.each(["data", "gradient-hooks", "training", "sharding", "tensors", "models", "devices"])(
  "the samples in docs/%s.md run",
  runSamples,
);

describeWith(["pytorch"], "docs/checkpoints.md", () => {
  test("Python reads what the sample saved", async () => {
    const cwd = await runSamples("checkpoints");
    expect((await execa(python, ["-c", samplesIn("checkpoints", "python")[0]], { cwd })).stdout).toMatch(
      /^\[-7\.(2|1999).* 180$/,
    );
  });
});

describeWith(["pytorch"], "docs/export.md", () => {
  test("Python runs what the sample exported", async () => {
    const cwd = await runSamples("export");
    expect((await execa(python, ["-c", samplesIn("export", "python")[0]], { cwd })).stdout).toBe("(5, 3)");
  });
});
