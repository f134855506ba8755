import { execFileSync, spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { packageFile } from "../../src/package-file.js";
import { loadAddon } from "../../src/worker/addon.js";
import { describeWith } from "../support/peers.js";
import { onEach, openGroups, WITHOUT_ADDON } from "../support/ranks.js";
import { scratchFolder } from "../support/scratch.js";
import { Program } from "../support/tsrun.js";
import { awkwardValues } from "../worker/collectives/awkward-values.js";
import { bytesOf, OPS, TYPES } from "../worker/collectives/reference.js";

function build(flags, env = process.env) {
  const output = join(scratchFolder(), "tsrun.node");
  const result = spawnSync(process.execPath, [packageFile("native/build.js"), output, ...flags], {
    env,
    encoding: "utf8",
  });
  return { ...result, output };
}

test("with no compiler, the build says so and does not fail the install", () => {
  const { status, stderr, output } = build([], { CC: "/nonexistent/cc" });
  expect(status).toBe(0);
  expect(stderr).toContain("the optional addon was not built");
  expect(existsSync(output)).toBe(false);
});

describeWith(["compiler"], "the addon", () => {
  test.each([128, 256])("gives the same bits as JavaScript with vectors of %i bits", async (bits) => {
    const { output, stderr } = build([`-DMAX_VECTOR_BITS=${bits}`, "-Werror"]);
    expect(stderr).toBe("");
    expect(loadAddon(output).addon.vectorInstructions).toMatch(bits === 128 ? /baseline/ : /avx2|baseline/);
    // Two ranks swap small arrays and each reduces them, so one result is the addon's and the other JavaScript's.
    const groups = await openGroups(2, (rank) =>
      rank ? WITHOUT_ADDON : { TSRUN_ADDON: output, TSRUN_TRANSPORT: "tcp" },
    );
    for (const dtype of TYPES) {
      for (const op of OPS) {
        const arrays = groups.map(({ rank }) => awkwardValues(dtype, 8001, rank));
        await onEach(groups, (group) => group.allReduce(arrays[group.rank], { op, dtype }));
        expect(bytesOf(arrays[0]).equals(bytesOf(arrays[1])), `${op} of ${dtype}`).toBe(true);
      }
    }
  });

  test("passes the collectives' tests under AddressSanitizer", { timeout: 600_000 }, async ({ skip }) => {
    const runtime = execFileSync("cc", ["-print-file-name=libasan.so"], { encoding: "utf8" }).trim();
    skip(!existsSync(runtime) && process.env.TSRUN_REQUIRE_PEERS !== "1", "the compiler has no libasan.so");
    const { output } = build(["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]);
    expect(readFileSync(output).includes("__asan_report_store")).toBe(true);
    const vitest = [process.execPath, packageFile("node_modules/vitest/vitest.mjs"), "run"];
    const run = new Program([...vitest, "--root", packageFile(""), "--config", "test/native/sanitized.config.ts"], {
      // Node itself does not free everything when it exits.
      env: {
        LD_PRELOAD: runtime,
        ASAN_OPTIONS: "detect_leaks=0:malloc_context_size=4:quarantine_size_mb=64",
        TSRUN_ADDON: output,
        NO_COLOR: "1",
      },
    });
    expect(await run.exited).toBe(0);
    expect(run.output).toMatch(/Test Files +\d+ passed/);
    expect(run.output).not.toMatch(/Sanitizer|runtime error/);
  });
});
