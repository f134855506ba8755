import { describe, expect, test } from "vitest";
import { runTsrun, startTsrun, writeScript } from "../../support/tsrun.js";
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
    const worker = shell('[ $RANK$TSRUN_GENERATION = 11 ] && kill -35 $$; echo "done $RANK"');
    const run = await runTsrun(["--nproc-per-node=2", "--max-restarts=1", ...worker]);
    expect([run.exitCode, run.matches("done 1").length]).toEqual([0, 1]);
  });

  test("even when many ranks end at the same instant, and those that exit with 0 have not", async () => {
    // Deaths fall both together and while others are being reaped, and no channel that closes gives them away.
    const worker = shell(`exec 3>&-; trap "" TERM; echo ready; read -r _
      sleep 0.$((100 + RANK / 2 * 8)); [ $((RANK % 2)) = 0 ] || kill -36 $$`);
    const agent = startTsrun(["--nproc-per-node=64", "--log-level=debug", ...worker], { stdio: "pipe" });
    await agent.waitFor("ready", 64);
    agent.child.stdin.end();
    expect(await agent.exited).toBe(164);
    const endings = agent.matches(/rank (\d+) ended with (.*)/).toSorted((a, b) => a[1] - b[1]);
    const expected = Array.from({ length: 64 }, (_, rank) => (rank % 2 === 0 ? "code 0" : "SIGRTMIN+2"));
    expect(endings.map(([, , how]) => how)).toEqual(expected);
  });

  test("and so has a health check", async () => {
    const run = await runTsrun(["--health-check=kill -34 $$", "--rdzv-conf=join_timeout=0.1", ...shell("echo ran")]);
    expect([run.exitCode, run.stdout]).toEqual([1, ""]);
    expect(run.stderr).toContain("its health check was killed by SIGRTMIN");
  });
});
