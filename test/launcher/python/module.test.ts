import { spawnSync } from "node:child_process";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import { describeWith, oldestPython, python } from "../../support/peers.js";
import { freePort, runTsrun } from "../../support/tsrun.js";
import { folderWith, summaryOf, withOldest } from "./support.js";

const run = (source, flags = [], env = {}) =>
  runTsrun([...flags, "main.py"], { cwd: folderWith({ "main.py": source }), env: { ...withOldest, ...env } });

const DESCRIBE = `import sys
modules = sorted(name for name in sys.modules if name not in sys.builtin_module_names)
import os, subprocess, threading, select, token
child = subprocess.check_output([sys.executable, "-c", "import sys; print('_tsrun_worker' in sys.modules)"], text=True)
import json
print(json.dumps({
    "argv": sys.argv, "name": __name__, "file": os.path.basename(__file__), "globals": sorted(globals()),
    "modules": [name for name in modules if not name.startswith(("_tsrun", "importlib", "encodings"))],
    "isMonitored": "_tsrun_worker" in modules, "child": child, "threads": len(os.listdir("/proc/self/task")),
    "path": sys.path, "pythonPath": os.environ.get("PYTHONPATH"), "variables": sorted(os.environ),
    "customized": getattr(sys.modules.get("sitecustomize"), "MINE", None), "token": token.MINE,
}))`;

describeWith(["pytorch"], "our module in a Python worker", () => {
  test.each([
    ["the oldest Python", oldestPython, undefined],
    ["a sitecustomize and a json of the user's", python, "lib"],
    ["an empty PYTHONPATH", python, ""],
  ])("leaves everything as it was, with %s", async (_, interpreter, PYTHONPATH) => {
    const cwd = folderWith({
      "main.py": DESCRIBE,
      "token.py": "MINE = 1",
      "lib/sitecustomize.py": "MINE = 2",
      "lib/json.py":
        "dumps = lambda value: repr(value).translate({39: 34}).replace('None', 'null').replace('True,', 'true,').replace('False,', 'false,')",
    });
    const options = { cwd, env: { PYTHON_EXEC: interpreter, PYTHONPATH } };
    const [on, off] = await Promise.all(
      [[], ["--no-python-monitor"]].map((flags) => runTsrun([...flags, "main.py", "-x", ""], options)),
    );
    const [expected] = off.records;
    expect(expected).toMatchObject({ argv: ["main.py", "-x", ""], isMonitored: false, child: "False\n", threads: 1 });
    expect(on.records).toEqual([{ ...expected, isMonitored: true, path: [...expected.path, packageFile("python")] }]);
    expect(on.records[0].customized).toBe(PYTHONPATH ? 2 : null);
    expect(on.stderr).toBe("");
  });

  test("works under a wrapper script, in a script's own processes, and once the channel is closed", async () => {
    const cwd = folderWith({
      "run.sh": `#!/bin/sh\nPYTHONPATH=$PYTHONPATH:lib ${oldestPython} main.py`,
      "main.py": `import multiprocessing, os, sys, tsrun
if __name__ == "__main__":
    for method in ("fork", "spawn"):
        child = multiprocessing.get_context(method).Process(target=tsrun.report_metrics, args=({"loss": 1},))
        child.start(); child.join(); print(child.exitcode)
    os.dup2(os.open("mine", os.O_WRONLY | os.O_CREAT), 3)
    tsrun.report_metrics(loss=2)
    print("_tsrun_worker" in sys.modules, os.environ["PYTHONPATH"], os.path.getsize("mine"))`,
    });
    const agent = await runTsrun(["--no-python", "./run.sh"], { cwd, env: { PYTHONPATH: undefined } });
    expect(agent.output).toBe("0\n0\nTrue :lib 0\n");
  });

  test("its thread is a real one, even if the script has swapped threads for something else", async () => {
    const source = `import _thread, os, tsrun
_thread.start_new_thread = lambda *_: print("a greenlet")
tsrun.report_metrics(loss=1)
print(len(os.listdir("/proc/self/task")))`;
    expect((await run(source)).output).toBe("2\n");
  });

  test.each([
    ['{"loss": "0.5"}', /'loss' must be a number, but its type is str/],
    ["0.5", /takes a mapping of numbers/],
    ["{1: 2}", /the name 1 must be a string/],
  ])("report_metrics(%s) is refused, also outside a job", (argument, error) => {
    const source = `import tsrun; tsrun.report_metrics(fine=1); tsrun.report_metrics(${argument})`;
    const { stderr } = spawnSync(oldestPython, ["-c", source], { cwd: packageFile("python"), encoding: "utf8" });
    expect(stderr).toMatch(error);
  });

  test("a crash in native code comes with the Python stack of the thread that crashed", async () => {
    const agent = await run(`import ctypes, threading
def decode_image():
    ctypes.string_at(0)
threading.Thread(target=decode_image).start()
threading.Event().wait()`);
    expect(agent.exitCode).toBe(139);
    expect(summaryOf(agent)).toMatch(
      /SIGSEGV.*\n +Segmentation fault in native code, called from:\n +at string_at .*\n +at decode_image \(.*main\.py:3\)/,
    );
  });

  test("a hang that no call explains has a stack, and a headline that says it is a guess", async () => {
    const source = `import os, threading, time
def nap(): time.sleep(600)
def spin():
    while True: pass
spin() if os.environ["RANK"] == "1" else nap()`;
    const agent = await run(source, ["--nproc-per-node", 3, "--hang-timeout", 2]);
    expect(summaryOf(agent)).toMatch(/^tsrun: job failed: rank 1 .* hung \(a guess\)[\s\S]*at spin \(.*main\.py:/);
  });

  test("a stack is never written into a file that took over one of our descriptors", async () => {
    const source = `import os, time
os.closerange(3, 100)
files = [open(f"data-{index}", "w") for index in range(8)]
time.sleep(600)`;
    const cwd = folderWith({ "main.py": source });
    const agent = await runTsrun(["--hang-timeout", 1, "main.py"], { cwd, env: withOldest });
    expect(summaryOf(agent)).toContain("hung");
    const written = readdirSync(cwd).filter((name) => statSync(join(cwd, name)).size > 0);
    expect(written).toEqual(["main.py"]);
  });

  test("a rank that finished is not blamed for another's own error", async () => {
    const source = `import os, time
if os.environ["RANK"] == "0": open("pid", "w").write(str(os.getpid())); os.rename("pid", "done")
else:
    while not os.path.exists("done") or os.path.exists("/proc/" + open("done").read()): time.sleep(0.02)
    raise ValueError("a bad batch")`;
    const summary = summaryOf(await run(source, ["--nproc-per-node", 2]));
    expect(summary).toMatch(/^tsrun: job failed: rank 1 [\s\S]*a bad batch\n$/);
  });

  test("a rank that left early leads the summary on its own node, which had succeeded, and on its peer's", async () => {
    const cwd = folderWith({
      "main.py": `import os, time
if os.environ["RANK"] == "0": open("pid", "w").write(str(os.getpid())); os.rename("pid", "done")
else:
    while not os.path.exists("done") or os.path.exists("/proc/" + open("done").read()): time.sleep(0.02)
    raise RuntimeError("[gloo/transport/tcp/pair.cc:553] Connection closed by peer")`,
    });
    const job = ["--nnodes=2", `--rdzv-endpoint=127.0.0.1:${await freePort()}`];
    const start = (rank) => runTsrun([...job, `--node-rank=${rank}`, "main.py"], { cwd, env: withOldest });
    for (const agent of await Promise.all([0, 1].map(start))) {
      expect([agent.exitCode, summaryOf(agent)]).toEqual([
        1,
        expect.stringMatching(/^.*: rank 0 .* with code 0 while/),
      ]);
    }
  });

  test("a missing module's summary names the interpreter", async () => {
    expect(summaryOf(await run("import not_installed"))).toContain(`hint: the interpreter was ${oldestPython}`);
  });

  test("a script for torch.distributed.launch gets a hint, which works", async () => {
    const source = `import argparse
parser = argparse.ArgumentParser()
parser.add_argument("--local-rank", "--local_rank", type=int, required=True)
print(parser.parse_args().local_rank)`;
    expect(summaryOf(await run(source))).toMatch(/hint: .* needs tsrun's --local-rank-arg/);
    const withDefault = source.replace("required=True", "default=0");
    expect((await run(withDefault, ["--nproc-per-node", 2])).stderr).toMatch(/warning: .* may need --local-rank-arg/);
    const { output } = await run(source, ["--nproc-per-node", 2, "--local-rank-arg"]);
    expect(output.trim().split("\n").sort()).toEqual(["0", "1"]);
  });

  test("PyTorch's file timer signals a worker that outstays it, and not one that released it", async () => {
    const source = `import os, signal, time
from torch.distributed.elastic.timer import FileTimerClient, expires
path = os.environ["TORCHELASTIC_TIMER_FILE"]
with expires(after=2, scope="quick", client=FileTimerClient(path)): pass
warnings = []
signal.signal(signal.SIGUSR1, lambda *_: warnings.append("warned"))
with expires(after=2.1, scope="soft", client=FileTimerClient(path, signal.SIGUSR1)):
    while not warnings: time.sleep(0.01)
print(*warnings)
with expires(after=0.1, scope="load", client=FileTimerClient(path)): time.sleep(600)`;
    const agent = await run(source, [], { PYTHON_EXEC: python, TORCHELASTIC_ENABLE_FILE_TIMER: "1" });
    expect(agent.stdout).toBe("warned\n");
    expect(summaryOf(agent)).toMatch(/rank 0 .* hung, .*\n +the timer "load" of process \d+ expired/);
  });
});
