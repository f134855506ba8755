import { existsSync, mkdtempSync, readFileSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { execa } from "execa";
import { unzipSync } from "fflate";
import { afterAll, beforeAll, expect, test } from "vitest";
import { packageFile } from "../../src/package-file.js";
import { describeWith, python } from "../support/peers.js";
import { Program, writeScript } from "../support/tsrun.js";

describeWith(["pytorch"], "the wheel, in a fresh virtual environment with no Node on the PATH", () => {
  let folder: string;
  let wheel: string;
  const inVenv = (name) => join(folder, "venv/bin", name);
  const start = (...command) =>
    new Program(command, { cwd: folder, env: { PATH: "/nonexistent", VIRTUAL_ENV: undefined } });

  beforeAll(async () => {
    folder = mkdtempSync(join(tmpdir(), "tsrun-test-"));
    wheel = (await execa(process.execPath, [packageFile("scripts/wheel.js"), folder])).stdout;
    await execa(python, ["-m", "venv", "--without-pip", join(folder, "venv")]);
    await execa(python, ["-m", "pip", "--python", inVenv("python"), "install", "--no-index", wheel]);
  }, 240_000);
  afterAll(() => rmSync(folder, { recursive: true, force: true }));

  test("is under 60 MB, with Node's licence and no engine", () => {
    expect(wheel).toMatch(/tsrun_elastic-[\d.]+-py3-none-manylinux_2_\d+_\w+\.whl$/);
    expect(statSync(wheel).size).toBeLessThan(60e6);
    const files = unzipSync(readFileSync(wheel), { filter: ({ name }) => !name.endsWith("/node") });
    const text = (pattern) =>
      Object.entries(files)
        .flatMap(([name, data]) => (pattern.test(name) ? Buffer.from(data).toString() : []))
        .join();
    expect(text(/LICENSE\.node$/)).toContain("Node.js is licensed");
    expect(text(/\.js$/)).not.toContain("@jax-js/jax");
    expect(existsSync(inVenv("tsrunctl"))).toBe(true);
  });

  test.each([["tsrun"], ["python", "-m", "tsrun"]])(
    "%s runs a script in that environment's Python",
    async (program, ...args) => {
      const script =
        "import json, os, sys, tsrun\ntsrun.report_metrics(loss=1)\nprint(json.dumps({'prefix': sys.prefix, 'size': os.environ['WORLD_SIZE']}))";
      const job = start(inVenv(program), ...args, "--nproc-per-node", 2, writeScript("train.py", script, folder));
      expect(await job.exited).toBe(0);
      expect(job.records).toEqual(Array(2).fill({ prefix: join(folder, "venv"), size: "2" }));
    },
  );

  test("passes exit codes and signals straight through", async () => {
    expect(await start(inVenv("tsrun"), writeScript("fail.py", "raise SystemExit(42)", folder)).exited).toBe(42);
    const script =
      "import signal, sys, time\nsignal.signal(signal.SIGTERM, lambda *_: sys.exit(print('saved')))\nprint('ready')\nwhile True: time.sleep(0.05)";
    const job = start(inVenv("tsrun"), writeScript("wait.py", script, folder));
    await job.waitFor("ready");
    job.kill("SIGTERM");
    expect([await job.exited, job.stdout]).toEqual([143, "ready\nsaved\n"]);
  });

  test("says what to install for a TypeScript script", async () => {
    const job = start(inVenv("tsrun"), writeScript("train.ts", "console.log(1 as number)", folder));
    expect(await job.exited).not.toBe(0);
    expect(job.stderr).toContain("@tsrun/elastic");
    expect(job.stderr).not.toMatch(/^\s+at /m);
  });

  test("has a tsrunctl whose doctor passes without the engine", async () => {
    const doctor = start(inVenv("tsrunctl"), "doctor");
    expect(await doctor.exited).toBe(0);
    expect(doctor.output).not.toContain("Cannot find module");
  });
});
