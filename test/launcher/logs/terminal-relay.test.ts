// Jobs on a real terminal, judged by what its screen shows.
import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { PassThrough } from "node:stream";
import { expect, onTestFinished, test, vi } from "vitest";
import { ConsoleSink } from "../../../src/launcher/logs/console-sink.js";
import { TerminalRelay } from "../../../src/launcher/logs/terminal-relay.js";
import { packageFile } from "../../../src/package-file.js";
import { describeWith, python } from "../../support/peers.js";
import { scratchFolder } from "../../support/scratch.js";
import { runTsrun, tsrunPath } from "../../support/tsrun.js";
import { until } from "../../support/until.js";

/** A shell in tmux, in a folder with these files, into which `tsrun ARGS` is typed. */
function typeTsrun(args, files, program = tsrunPath) {
  const cwd = scratchFolder();
  for (const [name, source] of Object.entries(files)) writeFileSync(join(cwd, name), source);
  const env = {
    PATH: process.env.PATH,
    HOME: cwd,
    HISTFILE: "",
    LANG: "C.UTF-8",
    PYTHON_EXEC: python,
    HF_HUB_OFFLINE: "1",
  };
  const tmux = (...words) => execFileSync("tmux", ["-S", join(cwd, "tmux"), ...words], { cwd, env, encoding: "utf8" });
  tmux("-f", "/dev/null", "new-session", "-d", "-x", "100", "-y", "40", "bash --norc");
  const screen = () => tmux("capture-pane", "-p", "-J").replace(/ +$/gm, "");
  onTestFinished(() => void tmux("kill-server"));
  const keys = (...words) => tmux("send-keys", ...words);
  keys(`clear; '${process.execPath}' '${program}' ${args}; echo "exit $?"`, "Enter");
  return {
    cwd,
    tmux,
    keys,
    screen,
    touch: (name) => writeFileSync(join(cwd, name), ""),
    shows: (pattern) =>
      until(
        () => pattern.exec(screen()),
        () => `${pattern} on the screen:\n${screen()}`,
      ),
  };
}

const WAIT_FOR = `import os, time
def wait_for(name):
    while not os.path.exists(name): time.sleep(0.02)
`;

describeWith(["tmux", "pytorch"], "a Python worker on a terminal", () => {
  test("has pdb with its history, and follows the window's size", async () => {
    const script =
      "import os, sys\nprint(sys.stdout.isatty(), sys.stderr.isatty(), *os.get_terminal_size())\nbreakpoint()\npass";
    const { keys, shows, tmux } = typeTsrun("a.py", { "a.py": script });
    await shows(/^True True 100 40\n[^$]*^\(Pdb\)$/m);
    keys("p 6 * 7", "Enter");
    await shows(/^42\n\(Pdb\)$/m);
    keys("Up", "Enter");
    await shows(/^42\n\(Pdb\) p 6 \* 7\n42\n\(Pdb\)$/m);
    tmux("resize-window", "-x", "90");
    keys("while os.get_terminal_size().columns != 90: pass", "Enter", "c", "Enter");
    await shows(/^exit 0$/m);
  });

  test("has a row for each rank's tqdm bar, below what was printed before", async () => {
    const script = `${WAIT_FOR}from tqdm import tqdm
rank = int(os.environ["RANK"])
print("earlier", rank)
wait_for("draw")
bar = tqdm(total=10, position=rank, desc=f"rank{rank}", mininterval=0)
for _ in range(5 + rank): bar.update(); time.sleep(0.03)
wait_for("never")`;
    const { shows, touch } = typeTsrun("--nproc-per-node 3 a.py", { "a.py": script });
    await shows(/(earlier \d\n){3}/);
    touch("draw");
    await shows(/(earlier \d\n){3}rank0: +50%.*\nrank1: +60%.*\nrank2: +70%.*\n/);
  });

  test("shows Rich's display while it runs, in colour", async () => {
    const script = `${WAIT_FOR}from rich.progress import Progress
with Progress() as progress:
    for name in "first", "second": progress.add_task(name, total=4, completed=1)
    progress.console.print("[red]above")
    wait_for("end")`;
    const { shows, touch, tmux } = typeTsrun("a.py", { "a.py": script });
    await shows(/^above\nfirst .*25%.*\nsecond .*25%/m);
    expect(tmux("capture-pane", "-p", "-e")).toContain("\x1b[31mabove");
    touch("end");
    await shows(/^above\nfirst .*\nsecond .*\nexit 0$/m);
  });

  test("shows Trainer's log above one bar", async () => {
    const script = `import torch
from transformers import Trainer, TrainingArguments
class Model(torch.nn.Linear):
    def forward(self, x, labels): return {"loss": (super().forward(x) - labels).square().mean()}
data = [{"x": torch.ones(2), "labels": torch.ones(1)}] * 32
settings = TrainingArguments("out", use_cpu=True, max_steps=4, logging_steps=2, save_strategy="no",
    ddp_find_unused_parameters=False)
print("earlier")
Trainer(Model(2, 1), settings, train_dataset=data).train()`;
    const { shows, screen } = typeTsrun("a.py", { "a.py": script });
    await shows(/^exit \d+$/m);
    expect(screen()).toMatch(/^earlier\n[^%]*^(\{'loss'.*\n){2}\{'train_runtime'.*\n100%.* 4\/4 .*\nexit 0$/m);
  });

  test("keeps its lines apart from other ranks', and loses none at its exit", async () => {
    const script = 'import os\nfor line in range(600): print(*[os.environ["RANK"]] * 3)';
    const { shows, tmux } = typeTsrun("--nproc-per-node 2 a.py", { "a.py": script });
    await shows(/^exit 0$/m);
    expect(tmux("capture-pane", "-p", "-S", "-").match(/^(\d) \1 \1$/gm)).toHaveLength(1200);
  });

  test("still has its last words in the summary", async () => {
    const { shows } = typeTsrun("--no-python-monitor a.py", { "a.py": 'raise SystemExit("\\x1b[31mno data")' });
    await shows(/^no data\ntsrun: job failed.*\n {4}no data\nexit 1$/m);
  });
});

describeWith(["tmux"], "a job on a terminal", () => {
  test("shows a Node worker's progress bar on one row, below its log", async () => {
    const script = `import { ProgressBar } from "@tsrun/elastic/worker";
      const bar = new ProgressBar({ total: 4, label: "train" });
      for (const step of [1, 2, 3, 4]) {
        bar.update();
        if (process.env.RANK === "0") bar.log("step " + step);
        await new Promise((done) => setTimeout(done, 30));
      }
      bar.close();`;
    const { shows, screen } = typeTsrun("--nproc-per-node 2 --log-level warn a.ts", { "a.ts": script });
    await shows(/^exit 0$/m);
    expect(screen()).toMatch(/^step 1\nstep 2\nstep 3\nstep 4\ntrain 100% █+ 4\/4, .*\nexit 0\n/);
  });

  test.runIf(process.platform === "linux")("pauses its workers and their children on Ctrl-Z, each time", async () => {
    const script = "setsid sleep 300 & echo pids $$ $!; until [ -e end ]; do sleep 0.05; done";
    const { keys, shows, touch } = typeTsrun("--no-python sh a.sh", { "a.sh": script });
    const [, ...pids] = await shows(/pids (\d+) (\d+)/);
    // A shell that is stopped while it waits for a stopped child to start shows as D.
    const stopped = () => pids.filter((pid) => /\) [TD] /.test(readFileSync(`/proc/${pid}/stat`, "utf8"))).length;
    for (const round of [1, 2]) {
      keys("C-z");
      await shows(new RegExp(`(Stopped[^]*){${round}}`));
      await until(() => stopped() === 2, "the workers to stop");
      keys("fg", "Enter");
      await until(() => stopped() === 0, "the workers to go on");
    }
    touch("end");
    await until(() => !existsSync(`/proc/${pids[0]}`), "the worker to finish");
  });

  test("keeps its agent alive through Ctrl-S, and loses no output", async () => {
    const script =
      "echo ready; until [ -e go ]; do sleep 0.02; done; seq 5000; touch printed; until [ -e end ]; do sleep 0.02; done";
    const { cwd, keys, shows, touch } = typeTsrun("--no-python sh a.sh", { "a.sh": script });
    const [, page] = await shows(/status page: (\S+)\nready/);
    keys("C-s");
    touch("go");
    await until(() => existsSync(join(cwd, "printed")), "the worker to print");
    expect((await fetch(page, { signal: AbortSignal.timeout(30_000) })).status).toBe(200);
    keys("C-q");
    touch("end");
    await shows(/^4999\n5000\nexit 0$/m);
  });
});

describeWith(["tmux"], "tsrunctl serve on a terminal", () => {
  test("goes on serving through Ctrl-S", async () => {
    const { keys, shows } = typeTsrun("serve --endpoint 127.0.0.1:0", {}, packageFile("dist/tsrunctl.js"));
    const [, endpoint] = await shows(/listening on (\S+)\n.*status page/);
    keys("C-s");
    expect((await runTsrun([`--rdzv-endpoint=${endpoint}`, "--no-python", "true"])).exitCode).toBe(0);
    keys("C-q");
    await shows(/succeeded/);
  });
});

test("half a line is not taken for a prompt while a slow terminal keeps its rest from being read", () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const terminal = new PassThrough({ highWaterMark: 1 });
  const sink = new ConsoleSink(terminal);
  const [first, second] = [new TerminalRelay(sink), new TerminalRelay(sink)];
  first.write(Buffer.from("one\ntw"));
  vi.advanceTimersByTime(1000);
  second.write(Buffer.from("other\n"));
  first.write(Buffer.from("o\n"));
  for (const relay of [second, first]) relay.close();
  let shown = "";
  for (let chunk = terminal.read(); chunk; chunk = terminal.read()) shown += chunk;
  expect(shown).toBe("one\nother\ntwo\n");
});
