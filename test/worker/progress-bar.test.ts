import { expect, test } from "vitest";
import { formatProgress, ProgressBar } from "../../src/worker/progress-bar.js";
import { Program, runTsrun } from "../support/tsrun.js";
import { workerScript } from "./collectives/rank-processes.js";

const progress = { label: "", done: 250, total: 1000, unit: "steps", rate: 12.345, values: { loss: 0.51234 } };

test("the line has the share, the rate, the time left and the values", () => {
  expect(formatProgress(progress, 70)).toBe(" 25% █████░░░░░░░░░░░░░ 250/1000, 12.3 steps/s, 1:01 left, loss 0.512");
  expect(formatProgress({ ...progress, rate: 0.1 }, 80)).toContain("2:05:00 left");
});

test("it never wraps, whatever the label", () => {
  const line = formatProgress({ ...progress, label: "two\nlines\x1b[2J" }, 30);
  expect(line).toHaveLength(29);
  expect(line).toMatch(/^two lines \[2J/);
});

test.each([
  [{ TSRUN_TERMINAL_COLUMNS: "80" }, true],
  [{ TSRUN_TERMINAL_COLUMNS: "80", RANK: "1" }, false],
  [{}, false],
])("with %j, whether it is drawn is %s", async (env, isDrawn) => {
  const body = 'const bar = new ProgressBar({ total: 4, initial: 1 }); bar.update(3); bar.log("a line"); bar.close();';
  const program = new Program([process.execPath, workerScript(body)], { env: { TERM: "xterm", ...env } });
  expect([await program.exited, program.stdout]).toEqual([0, "a line\n"]);
  expect(program.stderr).toMatch(isDrawn ? /100% █+ 4\/4, .* steps\/s, 0:00 left\n$/ : /^$/);
});

test("an agent that is told of a distant terminal, as over ssh, lets its worker draw", async () => {
  const script = workerScript("new ProgressBar({ total: 1, initial: 1 }).close();");
  const job = await runTsrun([script], { env: { TERM: "xterm", TSRUN_TERMINAL_COLUMNS: "80" } });
  expect(job.stderr).toContain("100% █");
});

test("a mistyped option is refused", () => {
  expect(() => new ProgressBar({ totl: 3 })).toThrow("did you mean total?");
});
