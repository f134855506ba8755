import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../../support/scratch.js";
import { runTsrun, startTsrun, writeScript } from "../../support/tsrun.js";
import { until } from "../../support/until.js";
import { shell } from "../support.js";

const BOTH_STREAMS = 'echo "out $RANK"; echo "err $RANK" >&2';
const sortedLines = (text) =>
  text
    .split("\n")
    .filter((line) => line && !line.startsWith("tsrun:"))
    .sort();

function filesOfRun(logDir) {
  const run = join(logDir, readdirSync(logDir)[0]);
  const isLog = (name) => name.startsWith("attempt_") && statSync(join(run, name)).isFile();
  const names = readdirSync(run, { recursive: true }).filter(isLog);
  return Object.fromEntries(names.map((name) => [name, readFileSync(join(run, name), "utf8")]));
}

test("redirects, tee and filters follow torchrun's layout", async () => {
  const logDir = scratchFolder();
  const flags = "--nproc-per-node=4 -r 0:3,1:1 -t 1:3,2:1 --local-ranks-filter=0,1,3 --duplicate-stderr-filters=rr";
  const run = await runTsrun([...flags.split(" "), "--rdzv-id=../up", "--log-dir", logDir, ...shell(BOTH_STREAMS)]);
  expect(sortedLines(run.output)).toEqual(["[default1]:err 1", "[default1]:out 1", "err 3", "out 3"]);
  expect(readdirSync(logDir)).toEqual([expect.stringMatching(/^_\._up_\w+$/)]);
  const { "attempt_0/filtered_stderr.log": filtered, ...files } = filesOfRun(logDir);
  expect(sortedLines(filtered)).toEqual(["[default1]:err 1", "err 3"]);
  expect(files).toEqual({
    "attempt_0/0/stdout.log": "out 0\n",
    "attempt_0/0/stderr.log": "err 0\n",
    "attempt_0/1/stdout.log": "out 1\n",
    "attempt_0/1/stderr.log": "err 1\n",
    "attempt_0/2/stdout.log": "out 2\n",
  });
});

test("each restart has its own folder, and a redirected error still reaches the summary", async () => {
  const logDir = scratchFolder();
  const run = await runTsrun([
    "-r3",
    "--max-restarts=1",
    "--log-dir",
    logDir,
    ...shell("echo no $TSRUN_GENERATION >&2; exit 1"),
  ]);
  expect(filesOfRun(logDir)).toMatchObject({ "attempt_0/0/stderr.log": "no 1\n", "attempt_1/0/stderr.log": "no 2\n" });
  expect(sortedLines(run.output)).toEqual(["    no 2"]);
});

test("lines written in pieces never mix, even with both streams in one pipe, and none is lost at exit", async () => {
  const script = writeScript(
    "pieces.js",
    `for (let line = 0; line < 200; line++) {
      const stream = line % 2 ? process.stdout : process.stderr;
      for (const piece of [process.env.RANK.repeat(3000), "é", process.env.RANK.repeat(3000)]) stream.write(piece);
      if (line < 199) stream.write("\\n");
    }
    process.exit();`,
  );
  const run = await runTsrun(["--nproc-per-node=3", script], {
    env: { TORCHELASTIC_LOG_LINE_PREFIX_TEMPLATE: `[\${rank}] ` },
    wrapper: ["sh", "-c", '"$@" 2>&1 | cat', "sh"],
  });
  const lines = run.stdout.trimEnd().split("\n");
  expect(lines).toHaveLength(600);
  expect(lines.filter((line) => !/^\[(\d)\] \1{3000}é\1{3000}$/.test(line))).toEqual([]);
});

test("a progress bar shows each state as it comes, with its prefix", async () => {
  const worker = shell(`printf '\\r10%%'; read -r _; printf '\\r90%%'; read -r _; printf '\\r\\ndone\\r\\n'`);
  const agent = startTsrun([`--log-line-prefix-template=\${rank}|`, ...worker], { stdio: "pipe" });
  for (const state of ["0|10%", "0|90%"]) {
    await until(() => agent.stdout.endsWith(state), state);
    agent.child.stdin.write("\n");
  }
  await agent.exited;
  expect(agent.stdout).toBe("0|10%\r0|90%\n0|done\n");
});

test("the job goes on when the reader of its output goes away", async () => {
  const agent = startTsrun(shell("yes | head -c 5000000; echo finished >&2"));
  agent.child.stdout.destroy();
  expect([await agent.exited, agent.stderr]).toEqual([0, "finished\n"]);
});

const peakMegabytes = (pid) => /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1] / 1024;

test.runIf(process.platform === "linux").each([
  ["lines", "yes 0123456789012345678901234567890123456789"],
  ["one endless line", "cat /dev/zero"],
])("a flood of 400 MB as %s does not grow the agent", async (_, flood) => {
  const worker = `echo ready $PPID >&2; read -r _; ${flood} | head -c 400000000; echo flooded >&2; read -r _`;
  const agent = startTsrun(shell(worker), { stdio: "pipe", wrapper: ["sh", "-c", '"$@" | wc -c', "sh"] });
  const [, pid] = await agent.waitFor(/ready (\d+)/);
  const before = peakMegabytes(pid);
  agent.child.stdin.write("\n");
  await agent.waitFor("flooded");
  const growth = peakMegabytes(pid) - before;
  agent.child.stdin.end("\n");
  await agent.exited;
  expect(growth).toBeLessThan(100);
  expect(Number(agent.stdout)).toBeGreaterThanOrEqual(400_000_000);
});

test("a reader that has stalled holds the worker back, and does not keep SIGTERM from ending the job", async () => {
  const agent = startTsrun(shell("echo ready >&2; yes | head -c 20000000; echo flooded >&2; sleep 300"));
  agent.child.stdout.pause();
  await agent.waitFor("ready");
  await until(() => agent.child.stdout.readableLength >= agent.child.stdout.readableHighWaterMark, "a full pipe");
  agent.kill("SIGTERM");
  await until(() => agent.child.exitCode === 143, "the agent to exit");
  expect(agent.stderr).not.toContain("flooded");
});
