import { existsSync, readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../../support/scratch.js";
import { runTsrun, writeScript } from "../../support/tsrun.js";
import { shell } from "../support.js";

test.each([
  ["is missing", () => join(scratchFolder(), "missing")],
  ["is a file", () => writeScript("file", "")],
])("a job runs, with a warning, if the temporary folder %s", async (_, make) => {
  const worker = shell('touch "$TSRUN_HEARTBEAT_FILE" && echo "$TSRUN_HEARTBEAT_FILE" > /dev/stdout');
  const run = await runTsrun(worker, { env: { TMPDIR: make() } });
  expect([run.exitCode, run.stderr]).toEqual([0, expect.stringMatching(/^tsrun: warning: cannot write in the temp/)]);
  expect(existsSync(dirname(run.stdout))).toBe(false);
});

test("a temporary folder that is cleaned comes back, for the running worker and for the next", async () => {
  const TMPDIR = scratchFolder();
  const worker = shell(`rm -rf "$TMPDIR"
    until touch "$TSRUN_HEARTBEAT_FILE" 2> /dev/null; do sleep 0.05; done
    echo "generation $TSRUN_GENERATION" > /dev/stdout
    rm -rf "$TMPDIR"; [ $TSRUN_GENERATION = 2 ]`);
  const run = await runTsrun(["--max-restarts=1", ...worker], { env: { TMPDIR } });
  expect([run.exitCode, run.stdout]).toEqual([0, "generation 1\ngeneration 2\n"]);
  expect(existsSync(TMPDIR) ? readdirSync(TMPDIR) : []).toEqual([]);
});
