import { existsSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { runTsrun, startTsrun, writeScript } from "../../support/tsrun.js";
import { until } from "../../support/until.js";
import { shell } from "../support.js";

describe.runIf(process.platform === "linux")("a worker that dies of a real-time signal has failed", () => {
  test.each([
    ["a shell", () => shell("kill -34 $$"), "SIGRTMIN", 162],
    ["a shell whose child keeps its pipes open", () => shell("sleep 300 & kill -64 $$"), "SIGRTMIN+30", 192],
    [
      "Node",
      () => [writeScript("a.js", "process.kill(process.pid, 40); setTimeout(() => {}, 1e5);")],
      "SIGRTMIN+6",
      168,
    ],
  ])("if it is %s", async (_, worker, name, exitCode) => {
    const run = await runTsrun(worker());
    expect([run.exitCode, run.stderr]).toEqual([exitCode, expect.stringContaining(`was killed by ${name},`)]);
  });

  test("and is restarted, though another rank has finished", async () => {
    const worker = shell('[ $RANK$TSRUN_GENERATION = 11 ] && echo pid $$ && exec sleep 300; echo "done $RANK $$"');
    const agent = startTsrun(["--nproc-per-node=2", "--max-restarts=1", ...worker]);
    const [[, pid], [, other]] = await Promise.all([agent.waitFor(/^pid (\d+)/), agent.waitFor(/^done 0 (\d+)/)]);
    await until(() => !existsSync(`/proc/${other}`), "rank 0 to be reaped");
    process.kill(Number(pid), 35);
    expect([await agent.exited, agent.matches("done 1").length]).toEqual([0, 1]);
  });
});
