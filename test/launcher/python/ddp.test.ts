import { readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { describeWith, python } from "../../support/peers.js";
import { scratchFolder } from "../../support/scratch.js";
import { freePort, runTsrun, writeScript } from "../../support/tsrun.js";
import { fixture } from "../support.js";

const env = { PYTHON_EXEC: python, TSRUN_TOKEN: "secret", PYTHONDONTWRITEBYTECODE: "1" };

async function trainOnTwoNodes(folder, restarts) {
  const flags = ["--nnodes=2", `--rdzv_endpoint=localhost:${await freePort()}`, `--max_restarts=${restarts}`];
  const script = [fixture("ddp.py"), join(folder, "checkpoint.pt")];
  return Promise.all(
    [0, 1].map((rank) => runTsrun([...flags, `--node_rank=${rank}`, `--log_dir=${folder}`, ...script], { env })),
  );
}

describeWith(["pytorch"], "with real PyTorch", () => {
  test("DDP on Gloo trains under two agents, through a restart", async () => {
    const folder = scratchFolder();
    const [first, second] = await trainOnTwoNodes(folder, 1);
    expect([first.exitCode, second.exitCode]).toEqual([0, 0]);
    const weights = [1, 2, 3].map((weight) => expect.closeTo(weight, 3));
    expect(first.records).toEqual([{ rank: 0, first: 21, launched: true, weights }]);
    expect(second.records).toEqual([{ ...first.records[0], rank: 1 }]);
    expect(readdirSync(folder, { recursive: true })).toContainEqual(expect.stringMatching(/attempt_0.0.error.json$/));
  });

  test("the error that @record wrote leads the summary on both nodes", async () => {
    for (const { exitCode, stderr } of await trainOnTwoNodes(scratchFolder(), 0)) {
      expect(exitCode).toBe(1);
      expect(stderr).toMatch(/job failed: rank 1 .*\n( {4}.*\n)+ {4}ValueError: a bad batch\n {2}error file on /);
    }
  });

  test("-m runs a module, and a missing one is not retried", async () => {
    const cwd = dirname(writeScript("greet.py", "import os, sys\nprint(os.environ['RANK'], sys.argv[1:])"));
    expect((await runTsrun(["-m", "greet", "-m", ""], { cwd, env })).stdout).toBe("0 ['-m', '']\n");
    const run = await runTsrun(["--max-restarts=3", "-m", "absent"], { cwd, env });
    expect(run.stderr).toMatch(/job failed: .* a restart cannot help\n.*No module named absent/);
  });
});
