import { readFileSync } from "node:fs";
import { hostname } from "node:os";
import { join } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../../support/scratch.js";
import { runTsrun, writeScript } from "../../support/tsrun.js";
import { shell } from "../support.js";

const summaryOf = (run) => run.stderr.slice(run.stderr.indexOf("tsrun: job failed"));

test("all workers restart after a failure, with a new master port, until the budget is spent", async () => {
  const cwd = scratchFolder();
  const worker = `attempt=$TORCHELASTIC_RESTART_COUNT; echo "start $attempt $MASTER_PORT"
    if [ $RANK = 0 ]; then touch up$attempt; exec sleep 300; fi
    until [ -e up$attempt ]; do sleep 0.01; done; echo "pid $$ gives up" >&2; exit 42`;
  const TORCHELASTIC_ERROR_FILE = join(cwd, "error.json");
  const run = await runTsrun(["--nproc-per-node=2", "--max-restarts=2", ...shell(worker)], {
    cwd,
    env: { TORCHELASTIC_ERROR_FILE },
  });
  const starts = run.matches(/^start (\d) (\d+)/);
  expect(run.exitCode).toBe(42);
  expect(starts.map(([, attempt]) => attempt).join("")).toBe("001122");
  expect(starts[0][2]).not.toBe(starts[2][2]);
  const [, pid] = run.matches(/^pid (\d+)/).at(-1);
  expect(summaryOf(run)).toBe(
    `tsrun: job failed after 2 restarts: rank 1 (${hostname()}, pid ${pid}) exited with code 42, and no restarts remain (--max-restarts 2)\n    pid ${pid} gives up\n`,
  );
  expect(JSON.parse(readFileSync(TORCHELASTIC_ERROR_FILE, "utf8")).message.errorCode).toBe(42);
});

test("a death by signal is named, and exits 128 + N", async () => {
  const run = await runTsrun(shell("kill -9 $$"));
  expect([run.exitCode, summaryOf(run)]).toEqual([137, expect.stringContaining("was killed by SIGKILL")]);
});

test.each([
  "PeerError: rank 1 (a, pid 1) closed its connection",
  "RuntimeError: [gloo/transport/tcp/pair.cc:534] Connection closed by peer [127.0.0.1]:1",
])("a rank that falls with %s never leads, though it exits first", async (error) => {
  const worker = `if [ $RANK = 0 ]; then until [ -e armed ]; do sleep 0.01; done; echo "${error}" >&2; echo $$ >victim; exit 1; fi
    trap "" TERM; touch armed
    until [ -s victim ] && ! kill -0 $(cat victim) 2>/dev/null; do sleep 0.01; done; echo "the cause" >&2; exit 42`;
  const run = await runTsrun(["--nproc-per-node=2", ...shell(worker)], { cwd: scratchFolder() });
  expect(run.exitCode).toBe(42);
  expect(summaryOf(run)).toMatch(/^tsrun: job failed: rank 1 .*\n {4}the cause\n {2}later failures:\n {4}rank 0 /);
});

test("such a rank still fails the job if no other does", async () => {
  const run = await runTsrun([
    ...["--nproc-per-node=2", "--max-restarts=1"],
    ...shell(`[ $RANK = 0 ] || [ $TORCHELASTIC_RESTART_COUNT = 1 ] || exec sleep 300
      [ $RANK = 0 ] || exit 0; echo "PeerError: x" >&2; exit 3`),
  ]);
  expect([run.exitCode, summaryOf(run)]).toEqual([3, expect.stringContaining("after 1 restart")]);
});

test("a rank that takes over a second to exit, after it has brought down another, keeps its code", async () => {
  const worker = `if [ $RANK = 0 ]; then echo "PeerError: x" >&2; touch fallen; exit 1; fi
    until [ -e fallen ]; do sleep 0.01; done; sleep 1.3; exit 42`;
  const run = await runTsrun(["--nproc-per-node=2", ...shell(worker)], { cwd: scratchFolder() });
  expect(run.exitCode).toBe(42);
});

test("a Node worker that is stopped inside its exit handlers keeps its code and its place", async () => {
  const script = writeScript(
    "worker.cjs",
    `const fs = require("node:fs");
    if (process.env.RANK === "0") setInterval(() => fs.existsSync("exiting") && process.exit(1), 10);
    else {
      process.on("exit", () => {
        // Failures are ordered by the millisecond, and rank 0's must fall in a later one.
        for (const start = Date.now(); Date.now() === start; );
        fs.writeFileSync("exiting", "");
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300_000);
      });
      process.exit(42);
    }`,
  );
  const run = await runTsrun(["--nproc-per-node=2", script], { cwd: scratchFolder() });
  expect([run.exitCode, summaryOf(run)]).toEqual([42, expect.stringMatching(/^tsrun: job failed: rank 1 /)]);
});

test("--shutdown-timeout applies after a failure", async () => {
  const worker = `if [ $RANK = 0 ]; then trap "" TERM; touch armed; exec sleep 300; fi
    until [ -e armed ]; do sleep 0.01; done; exit 5`;
  const run = await runTsrun(["--nproc-per-node=2", "--shutdown-timeout=0.1", ...shell(worker)], {
    cwd: scratchFolder(),
  });
  expect([run.exitCode, run.stderr]).toEqual([5, expect.stringContaining("rank 0 did not stop within 0.1 s")]);
  expect(summaryOf(run)).not.toContain("rank 0");
});

test("a program that cannot start is not retried", async () => {
  const run = await runTsrun(["--max-restarts=3", "--no-python", writeScript("run", "#!/no/such/interpreter\n")]);
  expect([run.exitCode, run.stderr]).toEqual([
    1,
    expect.stringMatching(/^tsrun: job failed: .*a restart cannot help\n.*#! line/),
  ]);
});

test("a malformed error file falls back on stderr", async () => {
  const run = await runTsrun(shell('echo "{" >"$TORCHELASTIC_ERROR_FILE"; echo last words >&2; exit 9'));
  expect([run.exitCode, summaryOf(run)]).toEqual([9, expect.stringContaining("    last words")]);
});
