import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { orNothing } from "../../../src/common/errors.js";
import { packageFile } from "../../../src/package-file.js";
import { byRank, endlessJob, training } from "../../deploy/support/jobs.js";
import { describeWith } from "../../support/peers.js";
import { samplesIn, typeSample, userFolder } from "../../support/samples.js";
import { isAlive, runTsrun, writeScript } from "../../support/tsrun.js";
import { until } from "../../support/until.js";
import { startSshHosts } from "./sshd.js";

const parentOf = (pid) => Number(/PPid:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1]);
const isStopped = (pid) => /\) T /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
const processesOf = (ranks) => ranks.flatMap(({ pid, agent }) => [pid, agent, parentOf(agent)]);
const allEnded = (pids) => until(() => !pids.some(isAlive), "every process to end");

test.each([
  [["--hosts", "a", "--hostfile", "b"], "not both"],
  [["--hostfile", "absent.txt"], "cannot read --hostfile absent.txt"],
  [["--hosts", "a,b", "--node-rank", "1"], "--node-rank describes one node"],
  [["--hosts", "a,b", "--nnodes", "3"], "only 2 are listed"],
])("%j is a usage error", async (flags, message) => {
  expect(await runTsrun([...flags, "train.py"])).toMatchObject({
    exitCode: 2,
    stderr: expect.stringContaining(message),
  });
});

describeWith(["ssh", "pytorch", "namespaces", "root"], "tsrun --hosts", () => {
  test("runs each host's slots in the same folder, with the arguments as they were typed", async () => {
    const { work, start } = await startSshHosts();
    writeFileSync(join(work, "hosts"), "a slots=2\nb slots=1\n");
    const show = `import { hostname } from "node:os";
      const { RANK, WORLD_SIZE, NCCL_DEBUG, UNRELATED } = process.env;
      const [args, cwd] = [process.argv.slice(2), process.cwd()];
      console.log(JSON.stringify({ rank: Number(RANK), WORLD_SIZE, NCCL_DEBUG, UNRELATED, host: hostname(), args, cwd }));`;
    writeScript("show.mjs", show, work);
    const args = ["a b", "", "--", "$HOME; `id`", "'\"\n", "--hosts=x"];
    const job = start(["--hostfile", "hosts", "show.mjs", ...args], { NCCL_DEBUG: "WARN", UNRELATED: "1" });
    expect(await job.exited).toBe(0);
    const common = { WORLD_SIZE: "3", NCCL_DEBUG: "WARN", args, cwd: work };
    expect(byRank(job.records)).toEqual(
      ["host-a", "host-a", "host-b"].map((host, rank) => ({ rank, host, ...common })),
    );
    expect(job.output).not.toContain("a greeting");
  });

  test("the manual's samples run", async () => {
    const [{ login, PATH }, folder] = [await startSshHosts(), userFolder()];
    writeScript("train.py", "print('trained')", folder);
    writeScript("hosts.txt", samplesIn("clusters", "text")[0].replace("me@", "root@"), folder);
    const shell = typeSample(samplesIn("clusters", "sh")[0], folder, { wrapper: login.enter(folder), env: { PATH } });
    expect([await shell.exited, shell.matches("trained").length]).toEqual([0, 4 + 16]);
  });

  test("ends with the failing worker's code, and tells the cause once", async () => {
    const { work, start } = await startSshHosts();
    writeScript("fail.mjs", 'if (process.env.RANK === "1") process.exit(42); else setInterval(() => {}, 1000);', work);
    const job = start(["--hosts", "a,b", "fail.mjs"]);
    expect(await job.exited).toBe(42);
    expect(job.matches(/job failed: rank 1 .* exited with code 42/)).toHaveLength(1);
  });

  test.each(["the first agent", "its ssh"])("does not succeed if %s dies of a real-time signal", async (victim) => {
    const job = (await startSshHosts()).start(["--hosts", "a", ...endlessJob().command]);
    const [{ agent }] = await training([job], 1);
    const ssh = Number(readFileSync(`/proc/${job.pid}/task/${job.pid}/children`, "utf8"));
    process.kill(victim === "its ssh" ? ssh : agent, 34);
    expect(await job.exited).toBe(victim === "its ssh" ? 255 : 162);
  });

  test("ends, and names the host, when an agent dies before it has joined and too few are left", async () => {
    const { work, start } = await startSshHosts();
    const dies = `if (require("node:os").hostname() === "host-b" && process.argv.includes("--log-format=json"))
      process.kill(process.pid, "SIGKILL");`;
    writeScript("dies.cjs", dies, work);
    writeScript("train.mjs", 'console.log("trained")', work);
    const run = (...flags) => start(["--hosts=a,b", ...flags, "train.mjs"], { NODE_OPTIONS: "-r ./dies.cjs" });
    const [job, elastic] = [run("--log-level=error"), run("--nnodes=1:2", "--rdzv-conf=last_call_timeout=0")];
    expect([await job.exited, await elastic.exited, elastic.stdout]).toEqual([1, 0, "trained\n"]);
    expect(job.stderr).toMatch(
      /^tsrun: the agent on host b ended with code 137\n.*needs 2 nodes, but has lost host b\n$/s,
    );
    expect(job.stderr).not.toContain("waiting");
  });

  test("ends when it loses an agent in mid-run, although it has restarts left", async () => {
    const job = (await startSshHosts()).start(["--hosts=a,b", "--max-restarts=3", ...endlessJob().command]);
    const ranks = await training([job], 2);
    const processes = processesOf(ranks);
    process.kill(ranks[1].agent, "SIGTERM");
    expect(await job.exited).toBe(1);
    expect(job.stderr).toContain("job failed: it needs 2 nodes, but has lost host b");
    await allEnded(processes);
  });

  test("keeps its token off every command line, pauses on Ctrl-Z, and leaves nothing after Ctrl-C", async () => {
    const job = (await startSshHosts()).start(["--hosts", "a,b", ...endlessJob().command]);
    const ranks = await training([job], 2);
    const processes = processesOf(ranks);
    const token = /TSRUN_TOKEN=(\w{48})/.exec(readFileSync(`/proc/${ranks[1].pid}/environ`, "utf8"))[1];
    const commandLines = readdirSync("/proc").map((pid) =>
      orNothing(() => readFileSync(`/proc/${pid}/cmdline`, "utf8")),
    );
    expect(commandLines.join()).not.toContain(token);

    job.kill("SIGTSTP");
    await until(
      () => ranks.every(({ pid, agent }) => isStopped(pid) && isStopped(agent)) && isStopped(job.pid),
      "the workers to pause",
    );
    job.kill("SIGCONT");
    await until(() => !ranks.some(({ pid }) => isStopped(pid)), "the workers to go on");
    job.kill("SIGINT");
    expect(await job.exited).toBe(130);
    await allEnded(processes);
  });

  test.each(["killed", "cut off"])("leaves nothing running when it is %s", async (how) => {
    const { login, start } = await startSshHosts();
    const job = start(["--hosts", "a,b", ...endlessJob().command]);
    const processes = processesOf(await training([job], 2));
    if (how === "killed") job.kill("SIGKILL");
    else login.cutOff();
    await allEnded(processes);
    expect(await job.exited).not.toBe(0);
    if (how === "cut off") expect(job.stderr).toContain("lost the connection to host b");
  });

  test("names each host that cannot be reached, or lacks the script, the folder or tsrun, and starts nothing", async () => {
    const { a, b, work, start } = await startSshHosts();
    writeScript("train.mjs", 'console.log("started")', work);
    const hide = (host, folder) => host.run("mount", ["-t", "tmpfs", "none", folder]);
    hide(b, work);
    const first = start(["--hosts", "a,b,quiet", "train.mjs"]);
    expect(await first.exited).toBe(1);
    expect(first.stderr).toMatch(/host b: .*train\.mjs/);
    expect(first.stderr).toMatch(/host quiet: cannot be reached: .*192\.0\.2\.9/);
    expect(first.output).not.toMatch(/host a:|started/);

    hide(a, packageFile("dist"));
    b.run("umount", [work]);
    b.run("sh", [
      "-c",
      'cp -a "$0" /run/copy && rm -r "/run/copy/$1" && mount --bind /run/copy "$0"',
      join(work, ".."),
      "it's $(here)",
    ]);
    const second = start(["--hosts", "a,b", "train.mjs"]);
    expect(await second.exited).toBe(1);
    expect(second.stderr).toContain("host a: it lacks tsrun");
    expect(second.stderr).toContain(`host b: it has no folder ${work}`);
  });
});
