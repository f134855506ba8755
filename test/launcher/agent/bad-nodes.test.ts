import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../../support/scratch.js";
import { freePort, isAlive, runTsrun, startTsrun, writeScript } from "../../support/tsrun.js";
import { until } from "../../support/until.js";
import { runCtl, startCtl } from "../ctl/support.js";
import { entered, exitCodes, newJob, shell } from "../support.js";

const env = { TSRUN_TOKEN: "secret" };

test("a bad node gives way to a spare, and the log, the status, the metrics and the event log say so", async () => {
  const eventLog = join(scratchFolder(), "events.jsonl");
  const job = await newJob(2, { flags: ["--max-restarts=3"], conf: "restart_backoff=0" });
  const [host, bad] = [await job.startHost([`--event-log=${eventLog}`]), job.start()];
  const { rank } = await entered(bad, 1);
  const spare = job.start();
  await spare.waitFor("standing by as a spare");
  for (const generation of [1, 2, 3]) job.exit(generation, rank, 9);
  expect(await entered(spare, 4)).toMatchObject({ worldSize: 2, restarts: 3 });

  const why = /3 failures began on it; in the last, rank \d .* exited with code 9/.source;
  await host.waitFor(new RegExp(`warning: .*pid ${bad.pid}\\) is set aside: ${why}`));
  const { stdout } = await runCtl(["status", `--endpoint=127.0.0.1:${job.port}`], env);
  expect(stdout).toMatch(new RegExp(`set aside +.*pid ${bad.pid}\\): ${why}`));
  const metrics = await fetch(`http://127.0.0.1:${job.port}/metrics`, { headers: { authorization: "Bearer secret" } });
  expect(await metrics.text()).toMatch(new RegExp(`tsrun_node_set_aside{.*pid="${bad.pid}",cause="failing"} 1`));
  job.finish();
  expect(await exitCodes(host, bad, spare)).toEqual([0, 0, 0]);
  const events = readFileSync(eventLog, "utf8").trim().split("\n").map(JSON.parse);
  expect(events.filter(({ type }) => type === "setAside")).toMatchObject([{ pid: bad.pid, cause: "failing" }]);
});

test("a newcomer that cannot start the script is set aside, though no restart is allowed", async () => {
  const job = await newJob("1:2", { conf: "last_call_timeout=0" });
  const host = await job.startHost();
  await entered(host, 1);
  const broken = writeScript("broken", "#!/no/such/interpreter\n");
  const newcomer = startTsrun(["--nnodes=1:2", `--rdzv-endpoint=127.0.0.1:${job.port}`, "--no-python", broken], {
    env,
  });
  await newcomer.waitFor("is set aside: it cannot start the script");
  expect(await entered(host, 3)).toMatchObject({ worldSize: 1, restarts: 0 });
  expect([await newcomer.exited, newcomer.stderr]).toEqual([1, expect.stringContaining("has gone on without it")]);
  const { jobs } = JSON.parse((await runCtl(["status", "--json", `--endpoint=127.0.0.1:${job.port}`], env)).stdout);
  expect(jobs[0].setAside).toMatchObject([{ pid: newcomer.pid, cause: "cannotStart" }]);
  job.finish();
  expect(await host.exited).toBe(0);
});

test("a node stays out while its health check fails, and is checked again before each generation", async () => {
  const folder = scratchFolder();
  const [fault, runs] = [join(folder, "fault"), join(folder, "runs")];
  writeFileSync(fault, "GPU 3 has fallen off the bus\n");
  const job = await newJob("1:2", { flags: ["--max-restarts=1"], conf: "last_call_timeout=0" });
  const host = await job.startHost([`--health-check=echo >>${runs}`]);
  await entered(host, 1);
  const sick = job.start([`--health-check=! cat ${fault} 2>/dev/null`]);
  await host.waitFor("is set aside: its health check exited with code 1: GPU 3 has fallen off the bus");
  expect([host.records.length, sick.records.length]).toEqual([1, 0]);

  rmSync(fault);
  const { rank } = await entered(sick, 2);
  writeFileSync(fault, "again\n");
  job.exit(2, rank, 1);
  expect(await entered(host, 3)).toMatchObject({ worldSize: 1 });
  expect(readFileSync(runs, "utf8")).toBe("\n\n\n");
  job.finish();
  expect(await exitCodes(host, sick)).toEqual([0, 0]);
});

test("a health check that hangs is killed with its children, and the job's end names it", async () => {
  const flags = ["--health-check=sleep 300 & echo $!; wait", "--health-check-timeout=0.5"];
  const run = await runTsrun([...flags, "--rdzv-conf=join_timeout=1.5", ...shell("echo ran")]);
  const [, pid] = /job failed: .*did not finish in 0.5 s \(--health-check-timeout\): (\d+)/.exec(run.stderr);
  expect([run.exitCode, run.stdout]).toEqual([1, ""]);
  await until(() => !isAlive(Number(pid)), "the check's child to end");
});

test("a preemption that reaches the worker before its agent costs no restart", async () => {
  const job = await newJob("1:2", { conf: "last_call_timeout=60" });
  const [host, preempted] = [await job.startHost(), job.start(["--log-level=debug"])];
  const { pid } = await entered(preempted, 1);
  // However long this test takes between the two signals, the server then hears of them within its second.
  host.kill("SIGSTOP");
  process.kill(pid, "SIGTERM");
  await preempted.waitFor("ended with SIGTERM");
  preempted.kill("SIGTERM");
  await preempted.waitFor("received SIGTERM");
  host.kill("SIGCONT");
  expect(await entered(host, 2)).toMatchObject({ worldSize: 1, restarts: 0 });
  job.finish();
  expect(await exitCodes(host, preempted)).toEqual([0, 143]);
});

test("restarts back off and say so, until an exit code forbids another", async () => {
  const script = "exit $(( TORCHELASTIC_RESTART_COUNT < 2 ? 1 : 93 ))";
  const flags = ["--max-restarts=9", "--no-restart-exit-codes=78,93", "--rdzv-conf=restart_backoff=2"];
  const run = await runTsrun([...flags, ...shell(script)]);
  expect(run.exitCode).toBe(93);
  expect(run.matches("waiting to restart")).toEqual([[expect.stringContaining("starts are 2 s apart")]]);
  expect(run.stderr).toMatch(/job failed after 2 restarts: .*--no-restart-exit-codes/);
});

test("a second job of one node on a port fails at once, and the first is none the worse", async () => {
  const job = await newJob(1);
  const first = job.start();
  await entered(first, 1);
  const second = job.start();
  expect([await second.exited, second.stderr]).toEqual([1, expect.stringContaining("--standalone")]);
  job.finish();
  expect([await first.exited, first.records.length]).toEqual([0, 1]);
});

test("a second job of two nodes fails, while spares from the first one's allocation succeed, and say so", async () => {
  const job = await newJob(2, { env: { SLURM_JOB_ID: "1" } });
  const members = [await job.startHost(), job.start()];
  await entered(members[1], 1);
  const others = ["1", "2", "2"].map((SLURM_JOB_ID) => job.start([], { env: { SLURM_JOB_ID } }));
  for (const agent of others) await agent.waitFor("standing by as a spare");
  job.finish();
  expect(await exitCodes(...members, ...others)).toEqual([0, 0, 0, 1, 1]);
  expect(others[0].stderr).toMatch(/warning: .*the script never ran on this one/);
  expect(others[1].stderr).toMatch(/job failed: .*its own --rdzv-id/);
});

const QUICK_HEARTBEAT = "keep_alive_interval=0.5,keep_alive_max_attempt=4";

test("a job that is suspended with its server goes on with the same workers", async () => {
  const job = await newJob(2, { conf: `${QUICK_HEARTBEAT},read_timeout=1` });
  const agents = [await job.startHost(), job.start()];
  await Promise.all(agents.map((agent) => entered(agent, 1)));
  for (const agent of agents) agent.kill("SIGSTOP");
  const stoppedAt = Date.now();
  await until(() => Date.now() - stoppedAt > 3000, "every deadline to pass");
  for (const agent of agents) agent.kill("SIGCONT");
  job.finish();
  expect(await exitCodes(...agents)).toEqual([0, 0]);
  expect(agents.flatMap((agent) => agent.matches(/generation 2|lost touch/))).toEqual([]);
});

test("one whose server runs on meanwhile starts a new generation, at no cost", async () => {
  const endpoint = `127.0.0.1:${await freePort()}`;
  const server = startCtl(["serve", `--endpoint=${endpoint}`], env);
  const job = await newJob(2, { conf: `${QUICK_HEARTBEAT},is_host=0`, flags: [`--rdzv-endpoint=${endpoint}`] });
  const agents = [job.start(), job.start()];
  await Promise.all(agents.map((agent) => entered(agent, 1)));
  for (const agent of agents) agent.kill("SIGSTOP");
  await server.waitFor("cleared");
  for (const agent of agents) agent.kill("SIGCONT");
  for (const agent of agents) expect(await entered(agent, 2)).toMatchObject({ restarts: 0 });
  job.finish();
  expect(await exitCodes(...agents)).toEqual([0, 0]);
});
