import { cpSync, existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { execa } from "execa";
import { afterAll, beforeAll, expect, test } from "vitest";
import { packageFile } from "../../src/package-file.js";
import { describeWith, peerPackage, python } from "../support/peers.js";
import { samplesIn, saveNamedSamples } from "../support/samples.js";
import { scratchFolder } from "../support/scratch.js";
import { Program } from "../support/tsrun.js";

const INSTALL_TIMEOUT_MS = 240_000;

/** Without what `npm test` exports, which would make this project's settings those of the user's too. */
const userEnv = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(config_(local_prefix|onnx)|package_|lifecycle_)/i.test(name)),
);

function run(cwd, program, args, env = {}) {
  return execa(program, args, { cwd, env: { ...userEnv, ...env }, extendEnv: false, timeout: INSTALL_TIMEOUT_MS });
}

const nodeOf = (release) => (release ? peerPackage(`node${release}/bin/node`) : process.execPath);
const withNode = (release) => ({ PATH: `${dirname(nodeOf(release))}:${process.env.PATH}` });
const NPM_SETTINGS = { npm_config_prefer_offline: "true", npm_config_audit: "false", npm_config_fund: "false" };
const NPM_FLAGS = ["--prefer-offline", "--no-audit", "--no-fund"];

describeWith(["registry", "package-managers", "compiler", "pytorch"], "installed in an empty folder", () => {
  let work: string;
  let cloneInstall: { stdout: string; stderr: string };
  const [firstCommand, ...waysIn] = samplesIn("README", "sh");
  const sources = {};

  // Installing builds, so it is done in a copy: other tests are running this folder's dist/.
  beforeAll(async () => {
    work = mkdtempSync(join(tmpdir(), "tsrun-test-"));
    const [project, copy] = [packageFile(""), join(work, "source")];
    const { stdout } = await run(project, "git", ["ls-files", "-z", "--cached", "--others", "--exclude-standard"]);
    for (const file of stdout.split("\0").filter((name) => name && existsSync(join(project, name)))) {
      cpSync(join(project, file), join(copy, file));
    }
    const identity = ["-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"];
    for (const args of [["init"], ["add", "."], [...identity, "commit", "-m", "Test"]]) await run(copy, "git", args);
    sources["a git URL"] = `git+file://${copy}`;

    cloneInstall = await run(copy, "sh", ["-ec", firstCommand], NPM_SETTINGS);
    const packed = await run(copy, "npm", ["pack", "--ignore-scripts", "--pack-destination", work]);
    sources["npm pack"] = join(work, packed.stdout.split("\n").at(-1));
  }, INSTALL_TIMEOUT_MS);

  afterAll(() => rmSync(work, { recursive: true, force: true }));

  async function install(manager, source, env = {}) {
    const folder = scratchFolder();
    writeFileSync(join(folder, "package.json"), "{}");
    await run(folder, manager[0], [...manager.slice(1), sources[source]], env);
    return folder;
  }

  /** Gives what the job wrote on standard error. */
  async function train(folder, env = {}, ranks = 2) {
    const script = [
      "node_modules/@tsrun/elastic/examples/fashion-mnist/train.ts",
      "--epochs=1",
      "--report=report.json",
    ];
    const job = new Program([join(folder, "node_modules/.bin/tsrun"), "--nproc-per-node", ranks, ...script], {
      cwd: folder,
      env: { XDG_CACHE_HOME: join(folder, "cache"), TSRUN_TRANSPORT: "shm", ...env },
    });
    expect(await job.exited).toBe(0);
    expect(JSON.parse(readFileSync(join(folder, "report.json"), "utf8")).accuracy).toBeGreaterThan(0.65);
    return job.stderr;
  }

  const slow = { timeout: INSTALL_TIMEOUT_MS };
  const NOTICES = /onnxruntime-node|compiled the addon/;

  test("npm ci in a clone warns of nothing, and keeps the engine without fetching CUDA", () => {
    expect(cloneInstall.stderr).not.toMatch(/warn/i);
    const libraries = readdirSync(join(work, "source/node_modules/onnxruntime-node/bin"), { recursive: true }).join();
    expect(libraries).toContain("libonnxruntime.so");
    expect(libraries).not.toContain("providers_cuda");
    // npm 10 knows no allowScripts, but runs only the scripts that the lock file announces.
    const { packages } = JSON.parse(readFileSync(packageFile("package-lock.json"), "utf8"));
    expect(packages["node_modules/onnxruntime-node"]).not.toHaveProperty("hasInstallScript");
  });

  test("the README's commands work as they stand, for each kind of user", slow, async () => {
    expect(cloneInstall.stdout).toContain("test accuracy");
    const [wheel, launch, installPackage, sum, ...rest] = waysIn;
    expect(rest).toEqual([]);
    const folder = scratchFolder();
    await run(folder, python, ["-m", "venv", "venv"]);
    const activate = `. ${folder}/venv/bin/activate\n`;
    await run(join(work, "source"), "sh", ["-ec", activate + wheel]);
    writeFileSync(join(folder, "train.py"), "import sys; print(sys.prefix)");
    expect((await run(folder, "sh", ["-ec", activate + launch])).stdout).toBe(`${folder}/venv\n${folder}/venv`);

    const project = scratchFolder();
    saveNamedSamples("README", project);
    const commands = installPackage.replace("/path/to", work) + sum;
    const { stdout } = await run(project, "sh", ["-ec", commands], {
      ...NPM_SETTINGS,
      ONNXRUNTIME_NODE_INSTALL: "skip",
    });
    expect(stdout.match(/of 4: the sum is 10/g)).toHaveLength(4);
  });

  test("with --ignore-scripts, trains with the package's addon, and also without onnxruntime-node", slow, async () => {
    const folder = await install(["npm", "install", "--ignore-scripts", ...NPM_FLAGS], "npm pack");
    expect(await train(folder, { CC: "/nonexistent/cc" })).not.toMatch(NOTICES);
    // As npm does with an optional dependency whose install script fails.
    rmSync(join(folder, "node_modules/onnxruntime-node"), { recursive: true });
    expect(await train(folder)).toContain("onnxruntime-node");
  });

  test("with pnpm on Node 22, trains", slow, async () => {
    const pnpm = [nodeOf(22), peerPackage("pnpm/bin/pnpm.cjs"), "add", "--prefer-offline"];
    expect(await train(await install(pnpm, "npm pack", withNode(22)), withNode(22))).not.toMatch(NOTICES);
  });

  test("with npm 12 on Node 24, three ranks compile an addon that does not load, once", slow, async () => {
    const npm = [nodeOf(24), peerPackage("npm12/bin/npm-cli.js"), "install", ...NPM_FLAGS];
    const folder = await install(npm, "npm pack", withNode(24));
    writeFileSync(join(folder, "node_modules/@tsrun/elastic/native/build/tsrun.node"), "for another processor");
    expect((await train(folder, withNode(24), 3)).match(/compiled the addon/g)).toHaveLength(1);
    expect(await train(folder, { ...withNode(24), CC: "/nonexistent/cc" })).not.toMatch(NOTICES);
  });

  test("from a git URL, with no optional dependency at all, trains", slow, async () => {
    const npm = ["npm", "install", "--omit=optional", ...NPM_FLAGS];
    expect(await train(await install(npm, "a git URL"))).toContain("onnxruntime-node");
  });
});
