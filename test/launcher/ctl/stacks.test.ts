import { expect, test } from "vitest";
import { formatStacks } from "../../../src/launcher/ctl/stacks.js";
import { packageFile } from "../../../src/package-file.js";
import { describeWith, oldestPython } from "../../support/peers.js";
import { freePort, Program, startTsrun, writeScript } from "../../support/tsrun.js";
import { until } from "../../support/until.js";

const env = { TSRUN_TOKEN: "secret", PYTHON_EXEC: oldestPython };

async function stacks(endpoint, env) {
  const command = new Program([process.execPath, packageFile("dist/tsrunctl.js"), "stacks", "--endpoint", endpoint], {
    env,
  });
  return Object.assign(command, { exitCode: await command.exited });
}

test("equal stacks share an entry that names every rank, and the odd one out comes first", () => {
  const rank = (rank, stack) => ({ rank, host: `h${rank >> 3}`, pid: 7, mainThread: { state: "python", stack } });
  const ranks = Array.from({ length: 12 }, (_, n) =>
    rank(n, n === 9 ? "at load (\x1b[2J:1)" : "at step (a:2)\nat main (a:5)"),
  );
  const text = formatStacks({ ranks, silentHosts: [] });
  expect(text).toMatch(
    /^rank 9 \(h1, pid 7\): Python\n {4}at load .*\n\nranks 0-8, 10, 11 \(h0, h1\): Python\n {4}at step/,
  );
  expect(text).not.toContain("\x1b");
});

describeWith(["pytorch"], "tsrunctl stacks", () => {
  test("prints Node's and Python's stacks, needs the token, and leaves the job running", async () => {
    const endpoint = `127.0.0.1:${await freePort()}`;
    const job = ["--nnodes=2", `--rdzv-endpoint=${endpoint}`];
    const inNode = writeScript("spin.mjs", 'function spin() {\n  console.log("in");\n  for (;;);\n}\nspin();');
    const inPython = writeScript("nap.py", 'import time\ndef nap():\n    print("in"); time.sleep(600)\nnap()');
    const first = startTsrun([...job, "--node-rank=0", inNode], { env });
    const second = startTsrun([...job, "--node-rank=1", "--nproc-per-node=2", inPython], { env });
    await Promise.all([first.waitFor(/^in$/), second.waitFor(/^in$/, 2)]);

    // The threads that answer for the workers load in their own time.
    const { stdout } = await until(async () => {
      const command = await stacks(endpoint, env);
      return /spin\.mjs.*ranks 1, 2 .*nap\.py/s.test(command.stdout) && command;
    }, "every rank's stack");
    expect(stdout).toMatch(/^rank 0 \(.*, pid \d+\): running JavaScript\n +at spin /);
    expect(stdout).toMatch(/\n\nranks 1, 2 \(.*\): Python\n +at nap \(.*nap\.py:3\)\n +at <module> /);

    for (const refused of [
      await stacks(first.statusPage, {}),
      await stacks(first.statusPage, { TSRUN_TOKEN: "wrong" }),
    ]) {
      expect(refused).toMatchObject({ exitCode: 1, stdout: "", stderr: expect.stringMatching(/token/) });
    }
    expect([first.hasExited, second.hasExited]).toEqual([false, false]);
  });
});
