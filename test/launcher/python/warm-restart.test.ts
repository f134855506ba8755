import { execFileSync } from "node:child_process";
import { readdirSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { describeWith, oldestPython } from "../../support/peers.js";
import { startTsrun } from "../../support/tsrun.js";
import { until } from "../../support/until.js";
import { folderWith, withOldest } from "./support.js";

/** The first generation waits to be killed, and the second prints `result`. */
const ENDING = `
import json, os, time
if os.environ["TORCHELASTIC_RESTART_COUNT"] == "0":
    print("waiting", os.getpid())
    os.environ["WAITING"] = "1"  # This is followed by news of the standby.
    time.sleep(600)
print(json.dumps({"result": result}))`;

/** Says whether the package was loaded before the restart. */
const AHEAD = 'import os\nAHEAD = os.path.exists("running")\n';

/** A virtual environment, since Python reads `.pth` files only in its own package folders. */
function environmentIn(cwd) {
  execFileSync(oldestPython, ["-m", "venv", "--without-pip", "venv"], { cwd });
  const packages = join(cwd, "venv/lib", readdirSync(join(cwd, "venv/lib"))[0], "site-packages");
  rmSync(packages, { recursive: true });
  symlinkSync(join(cwd, "site-packages"), packages);
  return { PYTHON_EXEC: join(cwd, "venv/bin/python") };
}

/** Kills the worker once its standby is ready. `meanwhile` can write files just before that. */
async function restart(script, packages, { meanwhile = {}, files = {}, flags = ["main.py"], isSite = false } = {}) {
  const installed = Object.entries(packages).map(([name, source]) => [`site-packages/${name}.py`, AHEAD + source]);
  const cwd = folderWith({ "main.py": script + ENDING, running: "", ...Object.fromEntries(installed), ...files });
  const found = isSite ? environmentIn(cwd) : { PYTHONPATH: join(cwd, "site-packages") };
  const env = { ...withOldest, ...found, PYTHONDONTWRITEBYTECODE: "1" };
  const agent = startTsrun(["--warm-restart", "--max-restarts=1", "--log-level=debug", ...flags], { cwd, env });
  const [, pid] = await agent.waitFor(/^waiting (\d+)/);
  await until(() => /^waiting .*the standby for local rank 0 is ready/ms.test(agent.output), "the standby");
  for (const [name, source] of Object.entries(meanwhile)) writeFileSync(join(cwd, name), source);
  rmSync(join(cwd, "running"));
  process.kill(Number(pid), "SIGKILL");
  expect(await agent.exited).toBe(0);
  const news = agent.matches(/local rank 0 (start(s|ed) .*)/).map(([, text]) => text.replaceAll(`${cwd}/`, ""));
  expect(agent.records).toHaveLength(1);
  return { result: agent.records[0].result, news: news.join("\n"), stdout: agent.stdout };
}

describeWith(["pytorch"], "--warm-restart", () => {
  test("installed packages are loaded ahead, the user's modules afresh, and all else is as from cold", async () => {
    const script = `import os, sys
os.environ["CACHE"] = "/data"
before = ["heavy" in sys.modules, os.environ.get("SET_BY_HEAVY")]
import mine
from heavy import AHEAD, SAW
result = [before, AHEAD, SAW, mine.VERSION, os.environ["SET_BY_HEAVY"], os.environ["TSRUN_GENERATION"],
    sys.argv[1:], __name__, sys.path[0] == os.getcwd(), [name for name in os.environ if "TSRUN_PYTHON" in name]]`;
    const heavy =
      'SAW = [os.environ["CACHE"], os.getenv("RANK"), len(dict(os.environ)) > 5]\nos.environ["SET_BY_HEAVY"] = "1"';
    const options = { files: { "mine.py": "VERSION = 1" }, meanwhile: { "mine.py": "VERSION = 2" } };
    const { result, news } = await restart(script, { heavy }, { ...options, flags: ["-m", "main", "--lr", "3"] });
    expect(result).toEqual([
      [false, null],
      true,
      ["/data", "0", true],
      2,
      "1",
      "2",
      ["--lr", "3"],
      "__main__",
      true,
      [],
    ]);
    expect(news).toBe("starts warm, with heavy imported");
  });

  const RESTARTS = 'os.environ["TORCHELASTIC_RESTART_COUNT"]';
  const READS = { heavy: 'SAW = os.environ.get("CACHE")' };
  const USES = "import heavy\nresult = [heavy.AHEAD, heavy.SAW]";
  const PACK = { "site-packages/pack/__init__.py": "", "site-packages/pack/heavy.py": AHEAD + READS.heavy };
  const TORCH = { "site-packages/torch/distributed/distributed_c10d.py": "is_initialized = lambda: False" };
  const PTH = "site-packages/mine.pth";
  const withPth = (line, more = {}) => ({ isSite: true, files: { [PTH]: line }, ...more });
  const SETS = (value) => `import os; os.environ.setdefault("CACHE", "${value}")`;
  // biome-ignore format: one case a line
  test.each([
    ["a package reads what changes", USES, { heavy: `SAW = ${RESTARTS}` }, {}, "1", /reads TORCHELASTIC_RESTART_COUNT/],
    ["a package keeps the environment", `import heavy\nresult = [heavy.AHEAD, heavy.ALL["TSRUN_GENERATION"]]`, { heavy: "ALL = os.environ.copy()" }, {}, "2", /changes at every restart/],
    ["the script computes a variable", `import os\nos.environ["CACHE"] = "try" + ${RESTARTS}\n${USES}`, READS, {}, "try1", /computes CACHE/],
    ["the script sets one only on a restart", `import os\nif ${RESTARTS} == "1": os.environ["CACHE"] = "new"\n${USES}`, READS, {}, "new", /CACHE is not what it was/],
    ["it does so between two imports", `import os, light\nif ${RESTARTS} == "1": os.environ["CACHE"] = "new"\n${USES}`, { ...READS, light: "" }, {}, "new", /cold: CACHE is not what it was when .* imported heavy/],
    ["it does so before a submodule", `import os, pack\nif ${RESTARTS} == "1": os.environ["CACHE"] = "new"\nfrom pack ${USES}`, {}, { files: PACK }, "new", /cold: the script sets CACHE, as it did not before/],
    ["a package connects to the other ranks", USES, { heavy: "SAW = 1\nimport torch.distributed.distributed_c10d as c10d\nc10d.is_initialized = lambda: True" }, { files: TORCH }, 1, /connects to the other ranks/],
    ["the script forks first", `import os\nos.fork() or os._exit(0)\n${USES}`, READS, {}, null, /the script forks before it imports heavy/],
    ["the user's sitecustomize reads what changes", `import heavy, sitecustomize\nresult = [heavy.AHEAD, sitecustomize.SAW]`, { heavy: "", sitecustomize: `SAW = ${RESTARTS}` }, {}, "1", /sitecustomize reads it/],
    ["it was edited", `import heavy, sitecustomize\nresult = [heavy.AHEAD, sitecustomize.SAW]`, { heavy: "", sitecustomize: "SAW = 1" }, { meanwhile: { "site-packages/sitecustomize.py": "SAW = 2" } }, 2, /sitecustomize.py has changed/],
    ["a .pth file was edited", USES, READS, withPth(SETS("old"), { meanwhile: { [PTH]: SETS("new") } }), "new", /mine.pth has changed/],
    ["a .pth file reads what changes", USES, READS, withPth(`import os; os.environ["CACHE"] = ${RESTARTS}`), "1", /mine.pth reads it/],
    ["a module that it imports does", USES, { ...READS, hook: `os.environ["CACHE"] = ${RESTARTS}` }, withPth("import hook"), "1", /hook.py reads it/],
    ["a package draws random numbers", `import random\nrandom.seed(0)\nimport heavy\nresult = [heavy.AHEAD, random.randrange(100)]`, { heavy: "import random\nrandom.random()" }, {}, 97, /changes the state of `random`/],
    ["a package imports the user's module", USES, { heavy: "from mine import SAW" }, { files: { "mine.py": "SAW = 1" }, meanwhile: { "mine.py": "SAW = 2" } }, 2, /also imports mine/],
    ["a package was upgraded", USES, READS, { meanwhile: { "site-packages/heavy.py": `${AHEAD}SAW = "new"` } }, "new", /site-packages\/heavy.py has changed/],
    ["a new file hides a package", USES, READS, { meanwhile: { "heavy.py": `${AHEAD}SAW = "mine"` } }, "mine", /heavy.py has the name of a module/],
  ])("it starts cold, and says why, when %s", async (_, script, packages, options, seen, why) => {
    const { result, news } = await restart(script, packages, options);
    expect(result).toEqual([false, seen]);
    expect(news).toMatch(/starts cold/);
    expect(news).toMatch(why);
  });

  test("an editable install loads afresh, and what a .pth file does to the environment is kept", async () => {
    const pth = '../../../../project\nimport os; os.environ["PATH"] += ":/extra"';
    const files = { [PTH]: pth, "project/mine.py": "import heavy\nVERSION = 1" };
    const script = 'import mine, os\nresult = [mine.heavy.AHEAD, mine.VERSION, os.environ["PATH"].endswith(":/extra")]';
    const meanwhile = { "project/mine.py": "import heavy\nVERSION = 2" };
    const { result } = await restart(script, { heavy: "" }, { isSite: true, files, meanwhile });
    expect(result).toEqual([true, 2, true]);
  });

  test("a package, and what it sets, appear only when the script imports it", async () => {
    const script = `import os, sys, light
result = ["heavy" in sys.modules, os.environ.get("CACHE")]
import heavy
result += [heavy.AHEAD, os.environ["CACHE"]]
print("trained")
if ${RESTARTS} == "1": os.environ["OMP_NUM_THREADS"] = os.environ["CACHE"] = "2"`;
    const packages = { light: "", heavy: 'os.environ["CACHE"] = "its own"' };
    const { result, news, stdout } = await restart(script, packages, {
      flags: ["--no-python", oldestPython, "main.py"],
    });
    expect(result).toEqual([false, null, true, "its own"]);
    // Variables that are set after the imports are no reason to run the script twice.
    expect([news, stdout.match(/trained/g).length]).toEqual(["starts warm, with light and heavy imported", 2]);
  });

  test("a package's objects are finalised at exit as they are after a cold start", async () => {
    const heavy = `WORD = "saved"
class Cache:
    def __del__(self): print(json.dumps(WORD))
import json
cache = Cache()`;
    expect((await restart("import heavy\nresult = 0", { heavy })).stdout).toMatch(/"saved"\n$/);
  });

  test("a script that has been at work for an hour is not started again, and gets a warning", async () => {
    const script = `import os, time, pack
time.monotonic = lambda now=time.monotonic: now() + 3600
if ${RESTARTS} == "1": os.environ["CACHE"] = "new"
from pack ${USES}`;
    const { result, news } = await restart(script, {}, { files: PACK });
    expect(result).toEqual([true, null]);
    expect(news).toMatch(/^starts warm, .*\nstarted warm, but the script sets CACHE/);
  });

  test("an installed module that trains as it loads is not run in the standby", async () => {
    const train = `print("training", file=open("runs", "a"))\nresult = open("runs").read()${ENDING}\nos._exit(0)`;
    const { result, news } = await restart("import light, train", { light: "", train });
    expect([result, news]).toEqual(["training\ntraining\n", "starts warm, with light imported"]);
  });

  test("a script that looks for a missing module at every step still gets a standby", async () => {
    const script = `import contextlib, threading, time, heavy
def train():
    while not time.sleep(0.01):
        with contextlib.suppress(ImportError): import optional
threading.Thread(target=train, daemon=True).start()
result = heavy.AHEAD`;
    expect((await restart(script, { heavy: "" })).result).toBe(true);
  });

  test("a package may draw random numbers if the script has not seeded them yet", async () => {
    const script = "import light, heavy, random\nrandom.seed(0)\nresult = [heavy.AHEAD, random.randrange(100)]";
    const { result } = await restart(script, { light: "", heavy: "import random\nrandom.random()" });
    expect(result).toEqual([true, 49]);
  });

  test("the imports before one that depends on the script are still made ahead", async () => {
    const script = `import os, light\nos.environ["CACHE"] = "/data"\nimport heavy\nresult = [light.AHEAD, heavy.AHEAD, heavy.SAW]`;
    const { result, news } = await restart(script, { ...READS, light: "" });
    expect(result).toEqual([true, false, "/data"]);
    expect(news).toMatch(/^starts warm, with light imported; .* sets CACHE before it imports heavy, which reads it$/);
  });
});
