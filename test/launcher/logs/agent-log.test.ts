import { expect, test } from "vitest";
import { runTsrun } from "../../support/tsrun.js";
import { shell } from "../support.js";

const parseLines = (text) =>
  text
    .trimEnd()
    .split("\n")
    .map((line) => JSON.parse(line));

test("--log-format json gives pino's lines, and leaves the workers' output alone", async () => {
  const run = await runTsrun(["--log-format=json", "--rdzv-id=mine", ...shell("echo plain; exit 3")]);
  const line = { name: "tsrun", jobId: "mine", pid: run.pid, time: expect.any(Number) };
  expect([run.exitCode, run.stdout]).toEqual([3, "plain\n"]);
  expect(parseLines(run.stderr)).toMatchObject([
    { ...line, level: 30, msg: expect.stringMatching(/^status page/) },
    { ...line, level: 50, msg: expect.stringMatching(/^job failed: rank 0/) },
  ]);
  const refused = await runTsrun(["--log-format=json", "missing.py"]);
  expect(parseLines(refused.stderr)).toMatchObject([{ level: 50, msg: expect.stringContaining("missing.py") }]);
});

test.each([
  [["train.py\r"], "train.py\\r"],
  [["--nnodes\u00a02", "x"], "unknown flag --nnodes\\u00a02"],
  [["--nnodes", "2\u200b", "x"], 'not "2\\u200b"'],
  [["\u2013nnodes", "2", "x"], "plain hyphens"],
])("the message for %j shows what is wrong with it", async (args, shown) => {
  expect((await runTsrun(args)).stderr).toContain(shown);
});

test.runIf(process.platform === "linux")(
  "bytes that cannot be passed on are refused, but a real U+FFFD is not",
  async () => {
    const withBytes = (octal) =>
      runTsrun(["--no-python", "echo"], { wrapper: ["sh", "-c", `exec "$@" "$(printf '${octal}')"`, "sh"] });
    const [latin1, real] = await Promise.all([withBytes("caf\\351"), withBytes("\\357\\277\\275")]);
    expect([latin1.exitCode, latin1.stderr]).toEqual([2, expect.stringContaining('"caf\\xe9" is not valid UTF-8')]);
    expect([real.exitCode, real.stdout]).toEqual([0, "\uFFFD\n"]);
  },
);
