import { cpSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { resolveCommand } from "../../../src/launcher/processes/command.js";
import { packageFile } from "../../../src/package-file.js";
import { scratchFolder } from "../../support/scratch.js";
import { Program, runTsrun, writeScript } from "../../support/tsrun.js";
import { shell } from "../support.js";

test.each([
  [{ PATH: "path/bin" }, "path"],
  [{ PATH: "path/bin", VIRTUAL_ENV: "venv" }, "venv"],
  [{ PATH: "path/bin", CONDA_PREFIX: "conda" }, "conda"],
  [{ PATH: "venv/bin:conda/bin", VIRTUAL_ENV: "venv", CONDA_PREFIX: "conda" }, "venv"],
  [{ PATH: "conda/bin:venv/bin", VIRTUAL_ENV: "venv", CONDA_PREFIX: "conda" }, "conda"],
  [{ PATH: "path/bin", VIRTUAL_ENV: "deleted" }, "path"],
  [{ VIRTUAL_ENV: "venv", TSRUN_DEFAULT_PYTHON: "wheel/bin/python" }, "wheel"],
  [{ TSRUN_DEFAULT_PYTHON: "wheel/bin/python", PYTHON_EXEC: "path/bin/python" }, "path"],
])("with %j, Python comes from %s", (env, expected) => {
  const cwd = scratchFolder();
  for (const prefix of ["path", "venv", "conda", "wheel"]) {
    mkdirSync(join(cwd, prefix, "bin"), { recursive: true });
    writeScript("python", "", join(cwd, prefix, "bin"));
  }
  const { program } = resolveCommand({ entrypoint: "train", module: true }, {}, env, cwd);
  expect(program).toBe(join(cwd, expected, "bin/python"));
});

test("a program runs though a byte-order mark hides its #! line, and Windows line ends are named", async () => {
  const marked = writeScript("marked", "\uFEFF#!/bin/echo from\n");
  expect((await runTsrun(["--no-python", marked])).stdout).toBe(`from ${marked}\n`);
  const run = await runTsrun(["--no-python", writeScript("windows", "#!/bin/sh\r\ntrue\r\n")]);
  expect([run.exitCode, run.stderr]).toEqual([2, expect.stringContaining("as on Windows")]);
});

test("dist/ is a whole launcher with no node_modules, and says what TypeScript needs", async () => {
  const cwd = scratchFolder();
  for (const name of ["dist", "package.json"]) cpSync(packageFile(name), join(cwd, name), { recursive: true });
  const tsrun = (...args) => new Program([process.execPath, "dist/tsrun.js", ...args], { cwd, env: { NODE_PATH: "" } });
  const script = tsrun("--event-log=events", writeScript("a.js", "console.log(process.env.RANK)", cwd));
  const typed = tsrun(writeScript("a.ts", "", cwd));
  expect([await script.exited, script.output]).toEqual([0, "0\n"]);
  expect([await typed.exited, typed.stderr]).toEqual([2, expect.stringContaining("npm package, @tsrun/elastic")]);
});

test.each([24, 34, 44])("with only %i descriptors, the error says so", async (limit) => {
  const wrapper = ["sh", "-c", `ulimit -n ${limit}; exec "$@"`, "sh"];
  const run = await runTsrun(["--nproc-per-node=6", ...shell("sleep 300")], { wrapper });
  expect([run.exitCode, run.stderr]).toEqual([1, expect.stringMatching(/run out of file descriptors.*ulimit -n/)]);
});
